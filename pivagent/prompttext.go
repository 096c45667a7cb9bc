package pivagent

import (
	"fmt"
	"slices"
	"strings"

	"hwagent/certs"
	"hwagent/internal/text"
)

const (
	// Teleport's proxy gives a TLS handshake 5 to 15 seconds, depending on its version.
	localProxyNote = "Teleport drops a connection that waits more than a few seconds. If yours fails, enter the PIN and connect again."
	loginEndedNote = "Your login has ended, so tsh will ask for the PIN again. To enter it only once, cancel and run: hwagent login"
)

// pinPromptText says what was run, for what, and how long the PIN is kept. Details appear only where they matter.
func (a *Agent) pinPromptText(q question) string {
	o := q.Origin
	logins, _ := a.logins.Logins()
	logins = slices.DeleteFunc(logins, func(l certs.Login) bool { return l.Hardware == nil || l.Superseded })

	lines := []string{fmt.Sprintf("Enter the PIN of YubiKey %d", q.Serial)}
	if hasSeveralUsers(logins) {
		lines = append(lines, o.Describe())
	} else {
		lines = append(lines, o.summary())
	}
	switch {
	case o.standing() == besideCard && hasLoginEnded(o, logins):
		lines = append(lines, loginEndedNote)
	case o.IsLocalProxy:
		lines = append(lines, localProxyNote)
	}
	if q.ttl > 0 {
		lines = append(lines, "The PIN will be kept for "+text.Duration(q.ttl)+".")
	} else {
		lines = append(lines, "The PIN will not be kept.")
	}
	return strings.Join(lines, "\n")
}

// hasSeveralUsers counts one name at two proxies as two users.
func hasSeveralUsers(logins []certs.Login) bool {
	return slices.ContainsFunc(logins, func(l certs.Login) bool {
		return l.User != logins[0].User || l.Proxy != logins[0].Proxy
	})
}

// hasLoginEnded reports whether the login that tsh signs for is known, and has expired.
// tsh names either the cluster or its proxy.
func hasLoginEnded(o Origin, logins []certs.Login) bool {
	hasEnded := false
	for _, l := range logins {
		if l.User != o.User || (l.Cluster != o.Cluster && l.Proxy != o.Cluster) {
			continue
		}
		if !l.Expired() {
			return false
		}
		hasEnded = true
	}
	return hasEnded
}
