// Package text makes untrusted strings, such as those from clients, certificates and cards, safe to show. It
// also formats durations and shell commands for messages.
package text

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode/utf16"
	"unicode/utf8"
)

// maxRunes limits the length of one piece of untrusted text, including its escapes.
const maxRunes = 160

// Clean returns s as one line of limited length. Control characters, direction overrides
// and bytes that are not UTF-8 become visible escapes.
func Clean(s string) string { return clean(s, maxRunes) }

// Lines is like Clean, but keeps line breaks and allows longer lines. It is for hwagent's own messages that may
// quote untrusted text, such as errors.
func Lines(s string) string {
	lines := strings.Split(s, "\n")
	for i, line := range lines {
		lines[i] = clean(line, 8*maxRunes)
	}
	return strings.Join(lines, "\n")
}

func clean(s string, limit int) string {
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		shown := s[:size]
		if !strconv.IsPrint(r) || (r == utf8.RuneError && size == 1) {
			shown = strings.Trim(strconv.QuoteToASCII(shown), `"`)
		}
		limit -= utf8.RuneCountInString(shown)
		if limit < 0 {
			return b.String() + "…"
		}
		b.WriteString(shown)
		s = s[size:]
	}
	return b.String()
}

var colorCode = regexp.MustCompile(`\x1b\[[0-9;]*m`)

// Plain returns another program's output without its colors. Line ends and tabs are kept, and
// all other control characters become visible escapes, so the text cannot redraw the screen.
func Plain(output string) string {
	output = colorCode.ReplaceAllString(output, "")
	output = strings.ReplaceAll(output, "\r\n", "\n")
	var b strings.Builder
	for _, r := range output {
		if r == '\n' || r == '\t' {
			b.WriteRune(r)
		} else {
			b.WriteString(Clean(string(r)))
		}
	}
	return b.String()
}

// EscapeJSON makes encoded JSON safe for a terminal without changing its value. encoding/json
// leaves direction overrides and the control characters above U+007E as they are.
func EscapeJSON(encoded string) string {
	var b strings.Builder
	for _, r := range encoded {
		if r == '\n' || strconv.IsPrint(r) {
			b.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&b, `\u%04x`, unit)
		}
	}
	return b.String()
}

// Duration formats d as users type it, in its two largest units: 45s, 15m, 7h59m.
func Duration(d time.Duration) string {
	d = d.Round(time.Second)
	if d < time.Minute {
		return d.String()
	}
	units, large, small := "ms", int(d/time.Minute), int(d/time.Second)%60
	switch {
	case d >= 48*time.Hour:
		units, large, small = "dh", int(d/time.Hour)/24, int(d/time.Hour)%24
	case d >= time.Hour:
		units, large, small = "hm", large/60, large%60
	}
	if small == 0 {
		return fmt.Sprintf("%d%c", large, units[0])
	}
	return fmt.Sprintf("%d%c%d%c", large, units[0], small, units[1])
}

// ShellWord quotes s, where needed, as one word of a POSIX shell command.
func ShellWord(s string) string {
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-./:=@+,"
	if s != "" && strings.Trim(s, plain) == "" {
		return s
	}
	return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
}

// ShellCommand returns the line that runs a program with these arguments.
func ShellCommand(program string, args ...string) string {
	for _, arg := range args {
		program += " " + ShellWord(arg)
	}
	return program
}
