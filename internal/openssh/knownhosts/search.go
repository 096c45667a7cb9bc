package knownhosts

import (
	"crypto/hmac"
	"crypto/sha1"
	"encoding/base64"
	"slices"
	"strings"

	"hwagent/internal/openssh"
)

// Search returns the entries in the text of a known_hosts file that apply to one of the names.
// It agrees with `ssh-keygen -F`. Only matching lines are parsed, because the file may be large.
func Search(text string, names ...string) (entries []Entry) {
	number := 0
	for line := range strings.Lines(text) {
		number++
		hosts := hostsField(line)
		if !slices.ContainsFunc(names, func(name string) bool { return appliesTo(hosts, name) }) {
			continue
		}
		if entry, ok := parse(number, []byte(line)); ok {
			entries = append(entries, entry)
		}
	}
	return entries
}

// hostsField returns a line's first field that is not a marker.
func hostsField(line string) string {
	for field := range strings.FieldsSeq(line) {
		if field[0] != '@' {
			return field
		}
	}
	return ""
}

func appliesTo(hosts, name string) bool {
	if strings.HasPrefix(hosts, "|") {
		return IsHashOf(hosts, name)
	}
	return openssh.MatchList(strings.Split(hosts, ","), name)
}

// IsHashOf reports whether hashed is "|1|salt|HMAC-SHA1(salt, name)".
func IsHashOf(hashed, name string) bool {
	rest, isSHA1 := strings.CutPrefix(hashed, "|1|")
	encodedSalt, encodedSum, _ := strings.Cut(rest, "|")
	salt, err := base64.StdEncoding.DecodeString(encodedSalt)
	if !isSHA1 || err != nil {
		return false
	}
	mac := hmac.New(sha1.New, salt)
	mac.Write([]byte(name))
	return base64.StdEncoding.EncodeToString(mac.Sum(nil)) == encodedSum
}
