package knownhosts

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha1"
	"encoding/base64"
	"strings"

	"hwagent/internal/openssh"
)

// FindName returns the entries for a host, as `ssh-keygen -F` does, but without the time
// that it takes to start a program.
func FindName(file, name string) (entries []Entry) {
	eachLine(file, func(number int, line []byte) {
		if entry, ok := parse(number, line); ok && entry.isFor(name) {
			entries = append(entries, entry)
		}
	})
	return entries
}

func (e Entry) isFor(name string) bool {
	if strings.HasPrefix(e.Hosts[0], "|") {
		return IsHashOf(e.Hosts[0], name)
	}
	return openssh.MatchList(e.Hosts, name)
}

// IsHashOf reports whether hashed is "|1|salt|HMAC-SHA1(salt, name)".
func IsHashOf(hashed, name string) bool {
	parts := strings.Split(hashed, "|")
	if len(parts) != 4 || parts[1] != "1" {
		return false
	}
	salt, saltErr := base64.StdEncoding.DecodeString(parts[2])
	sum, sumErr := base64.StdEncoding.DecodeString(parts[3])
	mac := hmac.New(sha1.New, salt)
	mac.Write([]byte(name))
	return saltErr == nil && sumErr == nil && bytes.Equal(mac.Sum(nil), sum)
}
