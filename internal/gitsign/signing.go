// Package gitsign lets git sign commits with the key of a login.
package gitsign

import (
	"bytes"
	"fmt"
	"strings"

	"golang.org/x/crypto/ssh"

	"hwagent/certs"
)

// commentFormat is the comment that hwagent gives a hardware key, from the card's serial and the slot.
const commentFormat = "YubiKey %d slot %02x"

// CurrentKey returns the public key of the current login that has a hardware key, as `ssh-add -L` prints it.
// It returns "" if there is no such login.
func CurrentKey(logins []certs.Login) string {
	for _, l := range logins { // The current profile's logins come first.
		if l.Hardware != nil && !l.Superseded {
			key := bytes.TrimSpace(ssh.MarshalAuthorizedKey(newestOfProfile(logins, l).Certificate.Key))
			return fmt.Sprintf("%s "+commentFormat, key, l.Hardware.Serial, l.Hardware.Slot)
		}
	}
	return ""
}

// newestOfProfile returns the login that expires last among those with the same tsh profile as found. Earlier
// logins leave certificates behind, and those may be for another key.
func newestOfProfile(logins []certs.Login, found certs.Login) certs.Login {
	for _, l := range logins {
		if l.Home == found.Home && l.Proxy == found.Proxy && l.User == found.User && l.Expires().After(found.Expires()) {
			found = l
		}
	}
	return found
}

// IsYubiKeyComment reports whether a key's comment is one that hwagent gives to its hardware keys.
func IsYubiKeyComment(comment string) bool { return strings.HasPrefix(comment, "YubiKey ") }
