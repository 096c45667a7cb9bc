package knownhosts

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha1"
	"encoding/base64"
	"os"
	"strings"

	"hwagent/internal/openssh"
)

// Read returns all entries of a file. A file that is missing, or is a pipe or a device, has none.
func Read(path string) (entries []Entry) {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return nil
	}
	eachLine(path, func(number int, line []byte) {
		if entry, ok := parse(number, line); ok {
			entries = append(entries, entry)
		}
	})
	return entries
}

// IsFor reports whether the entry applies to a host name. It agrees with `ssh-keygen -F`.
func (e Entry) IsFor(name string) bool {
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
