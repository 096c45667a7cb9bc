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

// A State is what the tsh home has for the proxy's current user.
type State struct {
	User  string
	Root  string // the cluster's
	Valid bool

	Accounts     []string // on the nodes, which its certificate admits; nil if there is none
	Certificates string   // to tell it from the next one

	isRefused bool // by the cluster, though it has not expired
	ttl       *time.Duration
	key       *certs.Hardware // nil for a software key
}

// State reads the tsh home.
func (r Request) State() State {
	all, _ := certs.NewStore(r.Cluster.Home).Logins()
	current := slices.DeleteFunc(all, func(l certs.Login) bool {
		hasProfile := l.ProxyAddr != ""
		return l.Proxy != r.Cluster.ProxyHost() || l.Superseded || !hasProfile
	})
	if len(current) == 0 {
		return State{User: cmp.Or(r.profile().User, r.Cluster.User)}
	}
	found := State{User: current[0].User, ttl: current[0].PINCacheTTL, key: current[0].Hardware}
	newest := slices.MaxFunc(current, func(a, b certs.Login) int { return a.Expires().Compare(b.Expires()) })
	found.Accounts = slices.DeleteFunc(append([]string{}, newest.Certificate.ValidPrincipals...), isTeleportsOwn)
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

func isTeleportsOwn(principal string) bool { return strings.HasPrefix(principal, "-teleport-") }

func (r Request) profile() tshprofile.Profile {
	return tsh.Program{Home: r.Cluster.Home}.Profile(r.Cluster.ProxyHost())
}

// flags name the user only if tsh has forgotten them. Under single sign-on, tsh warns of that flag.
func (r Request) flags(user string) []string {
	flags := []string{"--proxy=" + r.Cluster.Proxy}
	if r.profile().User != user {
		flags = append(flags, "--user="+user)
	}
	return flags
}
