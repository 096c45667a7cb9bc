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
	localProxyNote = "Teleport drops a connection that waits more than a few seconds. " +
		"If yours fails, enter the PIN and connect again."
	loginExpiredNote = "Your login has expired, so tsh will ask for the PIN again. " +
		"To enter it only once, cancel and run: hwagent login"
)

// pinPromptText returns the text of a PIN prompt: what was run, for what purpose, and how long the
// PIN will be cached. It adds details only where they matter.
func (a *Agent) pinPromptText(req validRequest) string {
	o := req.Origin
	logins, _ := a.logins.Logins()
	logins = slices.DeleteFunc(logins, func(l certs.Login) bool { return l.Hardware == nil || l.Superseded })

	lines := []string{fmt.Sprintf("Enter the PIN of YubiKey %d", req.Serial)}
	if hasSeveralUsers(logins) {
		lines = append(lines, o.Describe())
	} else {
		lines = append(lines, o.summary())
	}
	switch {
	case o.trust() == trustCardAccess && hasLoginExpired(o, logins):
		lines = append(lines, loginExpiredNote)
	case o.IsLocalProxy:
		lines = append(lines, localProxyNote)
	}
	if req.ttl > 0 {
		lines = append(lines, "The PIN will be cached for "+text.Duration(req.ttl)+".")
	} else {
		lines = append(lines, "The PIN will not be cached.")
	}
	return strings.Join(lines, "\n")
}

// hasSeveralUsers reports whether the logins belong to more than one user. The same name at two
// proxies counts as two users.
func hasSeveralUsers(logins []certs.Login) bool {
	return slices.ContainsFunc(logins, func(l certs.Login) bool {
		return l.User != logins[0].User || l.Proxy != logins[0].Proxy
	})
}

// hasLoginExpired reports whether the login that tsh signs for is known, and has expired.
// tsh names either the cluster or its proxy.
func hasLoginExpired(o Origin, logins []certs.Login) bool {
	hasExpired := false
	for _, l := range logins {
		if l.User != o.User || (l.Cluster != o.Cluster && l.Proxy != o.Cluster) {
			continue
		}
		if !l.Expired() {
			return false
		}
		hasExpired = true
	}
	return hasExpired
}
