package login

import "strings"

// pinPrompt is the line with which tsh login asks for the PIN, before it opens the card. tsh has
// a shorter one for a signature. While that shows, tsh holds the card, and no PIN can be checked.
const pinPrompt = "Enter your YubiKey PIV PIN [blank to use default PIN]:\n"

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

// isForPIN reports whether the answer goes to the card. A cluster can put lines of its own into tsh's
// output: before a question, or as the user's name into the question for the password.
func (q question) isForPIN() bool {
	return q.isSecret && q.line() == pinPrompt && !strings.Contains(q.text, "Enter password")
}

// mentionsPIN also holds for tsh's other questions about the PIN.
func (q question) mentionsPIN() bool { return strings.Contains(q.line(), "PIV P") }

// endsLikeAQuestion is what all of tsh's have in common, but for the one after a cluster's message of the day.
func (q question) endsLikeAQuestion() bool {
	if q.isSecret {
		return strings.HasSuffix(strings.TrimSpace(q.text), ":")
	}
	return strings.HasSuffix(q.text, ": ") || strings.HasSuffix(q.text, "? ")
}
