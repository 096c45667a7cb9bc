package openssh

import (
	"strings"
	"unicode"
)

// IsHostNameRune reports whether r may be part of a host name.
func IsHostNameRune(r rune) bool {
	return unicode.IsLetter(r) || unicode.IsNumber(r) || unicode.IsMark(r) || strings.ContainsRune("_.-", r)
}

// IsHostName reports whether a name is not empty, and has no character that is special in an ssh pattern or to a
// shell.
func IsHostName(name string) bool {
	return name != "" && !strings.ContainsFunc(name, func(r rune) bool { return !IsHostNameRune(r) })
}
