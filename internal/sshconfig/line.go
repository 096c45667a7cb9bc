package sshconfig

import (
	"fmt"
	"strings"
)

const bom = "\ufeff"

// A Place is a line of a file.
type Place struct {
	File string `json:"file"`
	Line int    `json:"line"`
	Text string `json:"text"`
}

func (p Place) String() string { return fmt.Sprintf("%s, line %d: %s", p.File, p.Line, p.Text) }

// A line is one of an SSH configuration, cut into words.
type line struct {
	keyword string // in lower case; "" for a comment
	args    []string
}

func parseLine(text string) line {
	text = strings.Trim(strings.TrimPrefix(text, bom), " \t\r\n\f")
	end := strings.IndexAny(text, " \t=")
	if end <= 0 || text[0] == '#' {
		return line{}
	}
	rest := strings.TrimPrefix(strings.TrimLeft(text[end:], " \t"), "=")
	return line{strings.ToLower(strings.Trim(text[:end], `"`)), splitWords(rest)}
}

// splitWords knows ssh's quotes, backslashes and comments.
func splitWords(text string) (words []string) {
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

// hostPatterns returns the patterns of a Host or Match line, negated ones with their "!".
// A Match line that names no host may be for any.
func (l line) hostPatterns() []string {
	if l.keyword == "host" {
		return l.args
	}
	var patterns []string
	namesHosts := false
	for i, arg := range l.args {
		criterion, list, joined := strings.Cut(arg, "=")
		criterion, negated := strings.CutPrefix(strings.ToLower(criterion), "!")
		if criterion != "host" && criterion != "originalhost" {
			continue
		}
		if !joined && i+1 < len(l.args) {
			list = l.args[i+1]
		}
		patterns = append(patterns, strings.Split(list, ",")...)
		namesHosts = namesHosts || !negated
	}
	if !namesHosts {
		patterns = append(patterns, "*")
	}
	return patterns
}

// asksForSecondPass reports whether the line can make ssh read all files again.
// In that pass, Host lines match the HostName instead of the name that was typed.
func (l line) asksForSecondPass() bool {
	for _, arg := range l.args {
		if l.keyword == "match" && strings.EqualFold(arg, "final") {
			return true
		}
		if l.keyword == "canonicalizehostname" && !strings.EqualFold(arg, "no") {
			return true
		}
	}
	return false
}
