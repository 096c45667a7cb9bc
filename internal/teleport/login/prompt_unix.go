//go:build unix

package login

import (
	"regexp"
	"strings"
)

// The lines with which tsh login asks for the PIN.
const (
	loginPrompt     = "Enter your YubiKey PIV PIN [blank to use default PIN]:\n"
	signaturePrompt = "Enter your YubiKey PIV PIN:\n" // for a login that is valid, as when a leaf is selected
)

// passwordPrompt is followed by the user's name.
const passwordPrompt = "Enter password"

func isPINPrompt(line string) bool { return line == loginPrompt || line == signaturePrompt }

// A question is what tsh has printed since it was last answered, once it waits for input.
type question struct {
	text     string
	isSecret bool // tsh has turned echo off
}

// line returns the last one, with its end.
func (q question) line() string { return lastLine(q.text) }

func lastLine(text string) string {
	return text[strings.LastIndexByte(strings.TrimRight(text, "\n"), '\n')+1:]
}

// isPasswordPrompt reports whether tsh is asking for the account password. It takes priority over a PIN
// prompt in the same output, because the cluster chooses the user's name that follows these words.
func (q question) isPasswordPrompt() bool { return strings.Contains(q.text, passwordPrompt) }

// isForPIN reports whether the answer goes to the card.
func (q question) isForPIN() bool {
	return q.isSecret && isPINPrompt(q.line()) && !q.isPasswordPrompt()
}

// mentionsPIN also holds for tsh's other questions about the PIN, and if something has been printed after one.
func (q question) mentionsPIN() bool { return strings.Contains(q.text, "PIV P") }

// isForSomePIN also holds for that of a security key, for which many people choose the same.
func (q question) isForSomePIN() bool {
	return strings.Contains(q.text, "PIN") && !q.isPasswordPrompt()
}

// shortened bounds what is remembered of tsh's output, but never drops that it has asked for the password.
func shortened(said string) string {
	const most = 1 << 20
	if len(said) <= most {
		return said
	}
	end := said[len(said)-most/2:]
	if strings.Contains(said, passwordPrompt) {
		return passwordPrompt + "\n" + end
	}
	return end
}

// terminalPrompt returns the line to show before a secret is typed. A user name that
// is not one plain word could imitate another prompt, so it is left out. A password prompt ends in
// "Password:", which lazygit knows.
func (q question) terminalPrompt() string {
	line := strings.TrimSpace(q.line())
	if _, isMessage := q.messageOfTheDay(); isMessage || !q.isPasswordPrompt() {
		return line
	}
	if strings.Count(q.text, passwordPrompt) == 1 && plainPasswordPrompt.MatchString(line) {
		return strings.TrimSuffix(line, ":") + ".\nPassword:"
	}
	return passwordHeading + ".\nPassword:"
}

var plainPasswordPrompt = regexp.MustCompile(`^Enter password for Teleport user [\w.@+-]+:$`)

// messageOfTheDay returns the cluster's message, if tsh waits for the user to acknowledge one.
func (q question) messageOfTheDay() (message string, ok bool) {
	message, ok = strings.CutSuffix(q.text, "\nPress [ENTER] to continue.\n")
	return strings.TrimSpace(message), ok
}

// endsLikeAQuestion tells one from other lines where echo does not.
func (q question) endsLikeAQuestion() bool {
	if q.isSecret {
		return strings.HasSuffix(strings.TrimSpace(q.text), ":") || strings.Contains(q.line(), "enter a code")
	}
	return strings.HasSuffix(q.text, ": ") || strings.HasSuffix(q.text, "? ")
}

// needsNoCode reports whether a security key or Touch ID has taken over from the question for a
// one-time code. tsh leaves echo off in that case.
func (q question) needsNoCode() bool {
	return strings.Contains(q.text, "Detected security key tap") || strings.Contains(q.text, "Using platform authenticator")
}
