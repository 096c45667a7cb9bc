//go:build unix

package login

import (
	"strings"
	"testing"

	"github.com/gravitational/teleport/api/utils/keys/hardwarekey"
	"github.com/gravitational/teleport/api/utils/prompt"
)

// printedBy runs Teleport's own prompting code with the given answers, and returns the prompts that it prints.
func printedBy(t *testing.T, ask func(hardwarekey.Prompt) error, answers ...string) []string {
	t.Helper()
	var printed strings.Builder
	user := prompt.NewFakeReader()
	for _, answer := range answers {
		user.AddString(answer)
	}
	if err := ask(hardwarekey.NewCLIPrompt(&printed, user)); err != nil {
		t.Fatal(err)
	}
	return strings.SplitAfter(strings.TrimSuffix(printed.String(), "\n"), "\n")
}

func TestOnlyPINPromptsGetThePIN(t *testing.T) {
	askPIN := func(requirement hardwarekey.PINPromptRequirement) string {
		return printedBy(t, func(p hardwarekey.Prompt) error {
			_, err := p.AskPIN(t.Context(), requirement, hardwarekey.ContextualKeyInfo{})
			return err
		}, "111111")[0] + "\n"
	}
	atLogin := askPIN(hardwarekey.PINOptional)
	for text, want := range map[string]bool{
		atLogin:                                          true,
		"WARNING: something\n" + atLogin:                 true,
		askPIN(hardwarekey.PINRequired):                  true,
		atLogin + "Press [ENTER] to continue.\n":         false,
		"Enter password for Teleport user x\n" + atLogin: false,
		"Enter password for Teleport user " + atLogin:    false,
	} {
		if got := (tshPrompt{text, true}).asksForPIN(); got != want {
			t.Errorf("%q: got %v", text, got)
		}
	}
	if long := "Enter password for Teleport user " + strings.Repeat("x\n", 1<<20) + atLogin; (tshPrompt{truncateOutput(long), true}).asksForPIN() {
		t.Error("a long name would get the PIN for the password")
	}
	if (tshPrompt{atLogin, false}).asksForPIN() {
		t.Error("the PIN would go to a terminal that echoes")
	}

	change := func(p hardwarekey.Prompt) error {
		_, err := p.ChangePIN(t.Context(), hardwarekey.ContextualKeyInfo{})
		return err
	}
	for _, line := range printedBy(t, change, "111111", "111111", "", "22222222", "22222222") {
		if (tshPrompt{strings.TrimSuffix(line, "\n") + "\n", true}).asksForPIN() {
			t.Errorf("%q would get the PIN", line)
		}
	}
}
