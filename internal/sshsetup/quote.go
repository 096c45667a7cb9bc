package sshsetup

import (
	"path/filepath"
	"regexp"
	"runtime"
	"strings"

	"hwagent/internal/text"
)

// escapePercent keeps ssh from expanding a % in s as a token.
func escapePercent(s string) string { return strings.ReplaceAll(s, "%", "%%") }

// quoted quotes a path as one word of an SSH configuration.
func quoted(path string) string { return `"` + quoteEscaper.Replace(filepath.ToSlash(path)) + `"` }

var quoteEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// shellParts splits a word at each backslash and exclamation mark. Even inside single quotes, fish interprets
// the first and csh the second.
var shellParts = regexp.MustCompile(`[\\!]|[^\\!]+`)

// shellWord quotes s so that every login shell reads it as one word. On Windows, ssh uses no shell.
func shellWord(s string) string {
	if runtime.GOOS == "windows" {
		return `"` + s + `"`
	}
	return shellParts.ReplaceAllStringFunc(s, func(part string) string {
		if part == `\` || part == "!" {
			return `\` + part
		}
		return text.ShellWord(part)
	})
}
