// Package teleport knows the user's clusters: which there are, which host names each one gets, and
// which CAs certify their nodes. Its subpackages run tsh, log in, and keep the node lists.
package teleport

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"hwagent/certs"
)

// A Cluster is one that has had a login with a hardware key. Our file remembers it
// beyond a logout, so that ssh can start the next login.
type Cluster struct {
	Name  string `json:"name"`
	Root  string `json:"root,omitempty"` // only of a leaf
	Home  string `json:"home"`
	Proxy string `json:"proxy"` // with its port
	User  string `json:"user"`  // the last one
	// Accepted is set by `ssh-config --accept`. The cluster then gets its names even if it is a
	// leaf named like another domain, or if another CA in known_hosts covers them.
	Accepted bool `json:"accepted,omitempty"`

	LoggedIn  bool `json:"-"` // the home has a login, if only an expired one
	isValid   bool // and that has not expired
	isCurrent bool // and it belongs to tsh's current profile
}

// ProxyHost returns the proxy without its port, as the tsh home names it.
func (c Cluster) ProxyHost() string {
	host, _, _ := strings.Cut(c.Proxy, ":")
	return host
}

// IsLeaf reports whether the cluster is reached through another.
func (c Cluster) IsLeaf() bool { return c.Root != "" }

// IsLeafOf reports whether the cluster is reached through root.
func (c Cluster) IsLeafOf(root Cluster) bool {
	return c.IsLeaf() && !root.IsLeaf() && c.Root == root.Name && c.ProxyHost() == root.ProxyHost()
}

func (c Cluster) isSame(other Cluster) bool {
	return c.Name == other.Name && c.Home == other.Home && c.ProxyHost() == other.ProxyHost()
}

// MergeLogins merges the clusters that the logins give access to into the remembered ones, and sorts
// them by name. It never drops a remembered name: only `ssh-config --forget` does that.
func MergeLogins(logins []certs.Login, before []Cluster) []Cluster {
	opened := openedBy(logins, before)
	var claims []Cluster // those of before first, since they keep a name in a tie
	for _, c := range before {
		c.LoggedIn, c.isValid, c.isCurrent = false, false, false
		if i := slices.IndexFunc(opened, c.isSame); i >= 0 {
			opened[i].Accepted = c.Accepted && opened[i].Root == c.Root
			c = opened[i]
		}
		claims = append(claims, c)
	}
	byName := make(map[string]Cluster)
	for _, c := range append(claims, opened...) {
		name := strings.ToLower(c.Name)
		if holder, isTaken := byName[name]; !isTaken || c.beats(holder) {
			byName[name] = c
		}
	}
	return slices.SortedFunc(maps.Values(byName), func(a, b Cluster) int { return cmp.Compare(a.Name, b.Name) })
}

// beats reports whether c should take a name away from another cluster that has it.
func (c Cluster) beats(holder Cluster) bool {
	switch {
	case c.IsLeaf() != holder.IsLeaf():
		return holder.IsLeaf()
	case c.Root != holder.Root: // a leaf takes no name from another root's leaf
		return false
	case c.isCurrent != holder.isCurrent:
		return c.isCurrent
	case c.isValid != holder.isValid:
		return c.isValid
	}
	return c.LoggedIn && !holder.LoggedIn
}

// openedBy returns the clusters of the logins with a hardware key. One of before may also have a software key by now.
func openedBy(logins []certs.Login, before []Cluster) (opened []Cluster) {
	current := slices.DeleteFunc(slices.Clone(logins), func(l certs.Login) bool { return l.Superseded })
	all := certs.Clusters(current)
	for _, found := range all {
		isSibling := func(other certs.Cluster) bool {
			return other.Home == found.Home && other.Proxy == found.Proxy && other.Name != found.Name
		}
		mayBeLeaf := found.Root == "" && slices.ContainsFunc(all, isSibling) // as while a login is half written
		if len(found.Logins) == 0 || mayBeLeaf {
			continue
		}
		l := found.Logins[max(0, slices.IndexFunc(found.Logins, func(l certs.Login) bool { return !l.Expired() }))]
		c := Cluster{Name: found.Name, Home: l.Home, Proxy: cmp.Or(l.ProxyAddr, l.Proxy), User: l.User}
		c.LoggedIn, c.isValid, c.isCurrent = true, !l.Expired(), l.Current
		if found.Root != found.Name {
			c.Root = found.Root
		}
		isKnown := slices.ContainsFunc(before, c.isSame)
		saysLess := l.ProxyAddr == "" // without a profile, tsh has no current user
		if (isKnown && !saysLess) || (!isKnown && l.Hardware != nil) {
			opened = append(opened, c)
		}
	}
	return opened
}
