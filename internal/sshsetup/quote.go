package sshsetup

import (
	"path/filepath"
	"regexp"
	"runtime"
	"strings"

	"hwagent/internal/text"
)

func withoutTokens(s string) string { return strings.ReplaceAll(s, "%", "%%") }

// quoted makes a path one word of an SSH configuration.
func quoted(path string) string { return `"` + insideQuotes.Replace(filepath.ToSlash(path)) + `"` }

var insideQuotes = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// Even inside single quotes, fish reads a backslash and csh an exclamation mark.
var shellParts = regexp.MustCompile(`[\\!]|[^\\!]+`)

// shellWord quotes s for every login shell. On Windows, ssh uses none.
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
