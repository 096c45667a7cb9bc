// Package openssh parses the parts of OpenSSH's syntax that hwagent needs: a configuration line, a host pattern,
// and ssh's command line. It opens no file.
package openssh

import "strings"

// BOM is the byte order mark that editors on Windows put at the start of a file.
const BOM = "\ufeff"

// A Line is a line of an SSH configuration, split into words.
type Line struct {
	Keyword string // This is in lower case. It is "" for a comment or a blank line.
	Args    []string
}

// ParseLine reads a line of a file, or the value of ssh's -o.
func ParseLine(text string) Line {
	text = strings.Trim(strings.TrimPrefix(text, BOM), " \t\r\n\f")
	end := strings.IndexAny(text, " \t=")
	if end <= 0 || text[0] == '#' {
		return Line{}
	}
	rest := strings.TrimPrefix(strings.TrimLeft(text[end:], " \t"), "=")
	return Line{strings.ToLower(strings.Trim(text[:end], `"`)), SplitWords(rest)}
}

// SplitWords splits text into words, and handles quotes, backslashes and comments as ssh does.
func SplitWords(text string) (words []string) {
	var word strings.Builder
	var quote byte
	inWord := false
	for i := 0; i < len(text); i++ {
		c := text[i]
		isSpace := (c == ' ' || c == '\t') && quote == 0
		switch {
		case isSpace && inWord:
			words = append(words, word.String())
			word.Reset()
		case isSpace:
		case c == '#' && !inWord:
			return words
		case c == '\\' && i+1 < len(text) && strings.IndexByte(`\"' `, text[i+1]) >= 0:
			i++
			word.WriteByte(text[i])
		case quote == 0 && (c == '"' || c == '\''):
			quote = c
		case c == quote:
			quote = 0
		default:
			word.WriteByte(c)
		}
		inWord = !isSpace
	}
	if inWord {
		words = append(words, word.String())
	}
	return words
}

// IsYes reports whether a value turns a setting on.
func IsYes(value string) bool {
	return strings.EqualFold(value, "yes") || strings.EqualFold(value, "true")
}

// IsNo reports whether a value turns a setting off.
func IsNo(value string) bool {
	return strings.EqualFold(value, "no") || strings.EqualFold(value, "false")
}

// ForwardsOwnAgent reports whether a value of ForwardAgent means the agent that ssh itself uses. That includes
// $SSH_AUTH_SOCK, because ssh sets that variable to its IdentityAgent.
func ForwardsOwnAgent(value string) bool { return IsYes(value) || value == "$SSH_AUTH_SOCK" }
