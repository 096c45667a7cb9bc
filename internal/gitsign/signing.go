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

// CurrentKey returns that of the current login with a hardware key, as ssh-add lists it, or "".
func CurrentKey(logins []certs.Login) string {
	for _, l := range logins { // the current profile's come first
		if l.Hardware != nil && !l.Superseded {
			key := bytes.TrimSpace(ssh.MarshalAuthorizedKey(newest(logins, l).Certificate.Key))
			return fmt.Sprintf("%s "+commentFormat, key, l.Hardware.Serial, l.Hardware.Slot)
		}
	}
	return ""
}

// newest passes over the certificates that a profile's earlier logins have left, which may be for another key.
func newest(logins []certs.Login, found certs.Login) certs.Login {
	for _, l := range logins {
		if l.Home == found.Home && l.Proxy == found.Proxy && l.User == found.User && l.Expires().After(found.Expires()) {
			found = l
		}
	}
	return found
}

// IsYubiKeyComment goes by the comment that hwagent gives its keys.
func IsYubiKeyComment(comment string) bool { return strings.HasPrefix(comment, "YubiKey ") }
