package login

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"time"

	"hwagent/certs"
	"hwagent/internal/teleport/tsh"
	"hwagent/internal/teleport/tshprofile"
)

// A State describes the login that the tsh home has for the proxy's current user.
type State struct {
	User string
	Root string // This is the name of the cluster's root.
	// Valid means that a certificate has not expired, and that the cluster has not refused it.
	Valid bool

	// Accounts are the login names on nodes that the certificate allows. It is nil if there is no certificate.
	Accounts []string
	// Certificates has the hashes of the unexpired certificates, which distinguish this login from the next one.
	Certificates string

	isRefused bool            // The cluster has refused the login, although it has not expired.
	pinTTL    *time.Duration  // This is how long the cluster allows the PIN to be cached.
	key       *certs.Hardware // This is nil for a software key.
}

// State reads the current login from the tsh home.
func (r Request) State() State {
	all, _ := certs.NewStore(r.Cluster.Home).Logins()
	current := slices.DeleteFunc(all, func(l certs.Login) bool {
		hasProfile := l.ProxyAddr != ""
		return l.Proxy != r.Cluster.ProxyHost() || l.Superseded || !hasProfile
	})
	if len(current) == 0 {
		return State{User: cmp.Or(r.profile().User, r.Cluster.User)}
	}
	found := State{User: current[0].User, pinTTL: current[0].PINCacheTTL, key: current[0].Hardware}
	newest := slices.MaxFunc(current, func(a, b certs.Login) int { return a.Expires().Compare(b.Expires()) })
	principals := append([]string{}, newest.Certificate.ValidPrincipals...) // The copy is never nil.
	found.Accounts = slices.DeleteFunc(principals, isInternalPrincipal)
	for _, l := range current {
		if !l.Expired() {
			found.Certificates += fmt.Sprintf("%x", sha256.Sum256(l.Blob))
		}
	}
	found.isRefused = found.Certificates != "" && found.Certificates == r.Refused
	found.Valid = found.Certificates != "" && !found.isRefused
	for _, cluster := range certs.Clusters(current) {
		if cluster.Name == r.Cluster.Name {
			found.Root = cluster.Root
		}
	}
	return found
}

func isInternalPrincipal(principal string) bool { return strings.HasPrefix(principal, "-teleport-") }

func (r Request) profile() tshprofile.Profile {
	return tsh.Program{Home: r.Cluster.Home}.Profile(r.Cluster.ProxyHost())
}

// flags returns the flags for tsh login. It adds --user only if tsh's profile does not have that user,
// because tsh warns about that flag under single sign-on.
func (r Request) flags(user string) []string {
	flags := []string{"--proxy=" + r.Cluster.Proxy}
	if r.profile().User != user {
		flags = append(flags, "--user="+user)
	}
	return flags
}
