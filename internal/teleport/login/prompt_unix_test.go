//go:build unix

package login

import (
	"strings"
	"testing"

	"github.com/gravitational/teleport/api/utils/keys/hardwarekey"
	"github.com/gravitational/teleport/api/utils/prompt"
)

// printedBy returns the questions that Teleport's own code prints, and gives it the answers.
func printedBy(t *testing.T, ask func(hardwarekey.Prompt) error, answers ...string) []string {
	t.Helper()
	var printed strings.Builder
	person := prompt.NewFakeReader()
	for _, answer := range answers {
		person.AddString(answer)
	}
	if err := ask(hardwarekey.NewCLIPrompt(&printed, person)); err != nil {
		t.Fatal(err)
	}
	return strings.SplitAfter(strings.TrimSuffix(printed.String(), "\n"), "\n")
}

func TestOnlyTeleportsPINPromptsGetThePIN(t *testing.T) {
	askPIN := func(requirement hardwarekey.PINPromptRequirement) string {
		return printedBy(t, func(p hardwarekey.Prompt) error {
			_, err := p.AskPIN(t.Context(), requirement, hardwarekey.ContextualKeyInfo{})
			return err
		}, "111111")[0] + "\n"
	}
	ofLogin := askPIN(hardwarekey.PINOptional)
	for text, want := range map[string]bool{
		ofLogin:                                          true,
		"WARNING: something\n" + ofLogin:                 true,
		askPIN(hardwarekey.PINRequired):                  true,
		ofLogin + "Press [ENTER] to continue.\n":         false,
		"Enter password for Teleport user x\n" + ofLogin: false,
		"Enter password for Teleport user " + ofLogin:    false,
	} {
		if got := (question{text, true}).isForPIN(); got != want {
			t.Errorf("%q: got %v", text, got)
		}
	}
	if long := "Enter password for Teleport user " + strings.Repeat("x\n", 1<<20) + ofLogin; (question{shortened(long), true}).isForPIN() {
		t.Error("a long name would get the PIN for the password")
	}
	if (question{ofLogin, false}).isForPIN() {
		t.Error("the PIN would go to a terminal that echoes")
	}

	change := func(p hardwarekey.Prompt) error {
		_, err := p.ChangePIN(t.Context(), hardwarekey.ContextualKeyInfo{})
		return err
	}
	for _, line := range printedBy(t, change, "111111", "111111", "", "22222222", "22222222") {
		if (question{strings.TrimSuffix(line, "\n") + "\n", true}).isForPIN() {
			t.Errorf("%q would get the PIN", line)
		}
	}
}
