//go:build unix

package login

import (
	"regexp"
	"strings"
)

// These are the lines with which tsh login asks for the PIN. It prints the second one if the login
// is still valid, as when a leaf is selected.
const (
	loginPINPrompt   = "Enter your YubiKey PIV PIN [blank to use default PIN]:\n"
	signingPINPrompt = "Enter your YubiKey PIV PIN:\n"
)

// passwordPrompt is how tsh's prompt for the password begins. The user's name follows it.
const passwordPrompt = "Enter password"

func isPINPrompt(line string) bool { return line == loginPINPrompt || line == signingPINPrompt }

// A tshPrompt is everything that tsh has printed since the last answer, at the time when it waits for input.
type tshPrompt struct {
	text     string
	isSecret bool // tsh has turned echo off.
}

// line returns the last line of the prompt, including its newline.
func (p tshPrompt) line() string { return lastLine(p.text) }

func lastLine(text string) string {
	return text[strings.LastIndexByte(strings.TrimRight(text, "\n"), '\n')+1:]
}

// isPasswordPrompt reports whether tsh is asking for the account password. It takes priority over a PIN
// prompt in the same output, because the cluster chooses the user's name that follows these words.
func (p tshPrompt) isPasswordPrompt() bool { return strings.Contains(p.text, passwordPrompt) }

// asksForPIN reports whether tsh will send the answer to the card as its PIN.
func (p tshPrompt) asksForPIN() bool {
	return p.isSecret && isPINPrompt(p.line()) && !p.isPasswordPrompt()
}

// mentionsPIN reports whether the output mentions the card's PIN or PUK. Unlike asksForPIN, it is also true
// for tsh's other prompts about them, and if more output has followed the prompt.
func (p tshPrompt) mentionsPIN() bool { return strings.Contains(p.text, "PIV P") }

// asksForAnyPIN reports whether tsh asks for any kind of PIN. That includes the PIN of a security key,
// which many users set to the same value as the card's.
func (p tshPrompt) asksForAnyPIN() bool {
	return strings.Contains(p.text, "PIN") && !p.isPasswordPrompt()
}

// truncateOutput limits how much of tsh's output is kept. It never drops the fact that tsh has asked for the password.
func truncateOutput(output string) string {
	const maxLength = 1 << 20
	if len(output) <= maxLength {
		return output
	}
	end := output[len(output)-maxLength/2:]
	if strings.Contains(output, passwordPrompt) {
		return passwordPrompt + "\n" + end
	}
	return end
}

// terminalPrompt returns the line to show before a secret is typed. A user name that
// is not one plain word could imitate another prompt, so it is left out. A password prompt ends in
// "Password:", which lazygit recognizes.
func (p tshPrompt) terminalPrompt() string {
	line := strings.TrimSpace(p.line())
	if _, isMessage := p.messageOfTheDay(); isMessage || !p.isPasswordPrompt() {
		return line
	}
	if strings.Count(p.text, passwordPrompt) == 1 && plainPasswordPrompt.MatchString(line) {
		return strings.TrimSuffix(line, ":") + ".\nPassword:"
	}
	return passwordHeading + ".\nPassword:"
}

var plainPasswordPrompt = regexp.MustCompile(`^Enter password for Teleport user [\w.@+-]+:$`)

// messageOfTheDay returns the cluster's message, if tsh waits for the user to acknowledge one.
func (p tshPrompt) messageOfTheDay() (message string, ok bool) {
	message, ok = strings.CutSuffix(p.text, "\nPress [ENTER] to continue.\n")
	return strings.TrimSpace(message), ok
}

// endsLikePrompt reports whether the text looks like a prompt. It is used where the echo setting does not show that.
func (p tshPrompt) endsLikePrompt() bool {
	if p.isSecret {
		return strings.HasSuffix(strings.TrimSpace(p.text), ":") || strings.Contains(p.line(), "enter a code")
	}
	return strings.HasSuffix(p.text, ": ") || strings.HasSuffix(p.text, "? ")
}

// needsNoCode reports whether a security key or Touch ID has taken over from the prompt for a
// one-time code. tsh leaves echo off in that case.
func (p tshPrompt) needsNoCode() bool {
	return strings.Contains(p.text, "Detected security key tap") ||
		strings.Contains(p.text, "Using platform authenticator")
}
