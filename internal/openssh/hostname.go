package openssh

import (
	"strings"
	"unicode"
)

// IsHostNameRune reports whether r may be part of a host name.
func IsHostNameRune(r rune) bool {
	return unicode.IsLetter(r) || unicode.IsNumber(r) || unicode.IsMark(r) || strings.ContainsRune("_.-", r)
}

// IsHostName reports whether a name has nothing that ssh reads as a pattern, or that a shell reads at all.
func IsHostName(name string) bool {
	return name != "" && !strings.ContainsFunc(name, func(r rune) bool { return !IsHostNameRune(r) })
}
