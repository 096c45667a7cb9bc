//go:build unix

package login

import "strings"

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

// isPasswordPrompt beats all that follows those words. A cluster can put lines of its own into tsh's
// output: before a question, or as the user's name into this one.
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

// fitsADialog is false for what would have to be seen: an answer that is no secret, or a cluster's message of the day.
func (q question) fitsADialog() bool { return q.isSecret && !strings.Contains(q.line(), "[ENTER]") }

// endsLikeAQuestion tells one from other lines where echo does not.
func (q question) endsLikeAQuestion() bool {
	if q.isSecret {
		return strings.HasSuffix(strings.TrimSpace(q.text), ":") || strings.Contains(q.line(), "enter a code")
	}
	return strings.HasSuffix(q.text, ": ") || strings.HasSuffix(q.text, "? ")
}

// wasAnsweredByTap means that tsh wants no code any more, though it leaves echo off.
func (q question) wasAnsweredByTap() bool {
	return strings.Contains(q.text, "Detected security key tap")
}
