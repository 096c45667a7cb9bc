// Package teleport describes the user's clusters: which ones exist (clusters.go), which host names each one gets
// (names.go), and which CAs certify their nodes (authorities.go).
//
// Package login says when a login is started, and package nodes says when a node list is refreshed. Package tsh
// runs tsh, tshcall parses its command line, and tshprofile parses its profiles.
package teleport

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"hwagent/certs"
)

// A Cluster is a Teleport cluster to which the user has logged in with a hardware key. hwagent.conf remembers it
// after a logout, so that ssh can start the next login.
type Cluster struct {
	Name  string `json:"name"`
	Root  string `json:"root,omitempty"` // This is "" unless the cluster is a leaf.
	Home  string `json:"home"`           // This is the tsh home, such as ~/.tsh.
	Proxy string `json:"proxy"`          // This includes the port.
	User  string `json:"user"`           // This is the user of the latest login.
	// Accepted is set by `ssh-config --accept`. The cluster then gets its names even if it is a
	// leaf named like another domain, or if another CA in known_hosts covers them.
	Accepted bool `json:"accepted,omitempty"`

	LoggedIn  bool `json:"-"` // The tsh home has a login, which may have expired.
	isValid   bool // That login has not expired.
	isCurrent bool // That login belongs to tsh's current profile.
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
func MergeLogins(logins []certs.Login, remembered []Cluster) []Cluster {
	active := clustersOf(logins, remembered)
	var candidates []Cluster // The remembered clusters come first, so that they keep their name in a tie.
	for _, c := range remembered {
		c.LoggedIn = false
		c.isValid = false
		c.isCurrent = false
		if i := slices.IndexFunc(active, c.isSame); i >= 0 {
			active[i].Accepted = c.Accepted && active[i].Root == c.Root
			c = active[i]
		}
		candidates = append(candidates, c)
	}
	byName := make(map[string]Cluster)
	for _, c := range append(candidates, active...) {
		name := strings.ToLower(c.Name)
		if holder, isTaken := byName[name]; !isTaken || c.outranks(holder) {
			byName[name] = c
		}
	}
	return slices.SortedFunc(maps.Values(byName), func(a, b Cluster) int { return cmp.Compare(a.Name, b.Name) })
}

// outranks reports whether c should take a name away from another cluster that has it.
func (c Cluster) outranks(holder Cluster) bool {
	switch {
	case c.IsLeaf() != holder.IsLeaf():
		return holder.IsLeaf()
	case c.Root != holder.Root: // A leaf never takes a name from another root's leaf.
		return false
	case c.isCurrent != holder.isCurrent:
		return c.isCurrent
	case c.isValid != holder.isValid:
		return c.isValid
	}
	return c.LoggedIn && !holder.LoggedIn
}

// clustersOf returns the clusters to which the logins give access. A new cluster only counts if its login has a
// hardware key. A remembered one also counts with a software key.
func clustersOf(logins []certs.Login, remembered []Cluster) (active []Cluster) {
	current := slices.DeleteFunc(slices.Clone(logins), func(l certs.Login) bool { return l.Superseded })
	all := certs.Clusters(current)
	for _, found := range all {
		isSibling := func(other certs.Cluster) bool {
			return other.Home == found.Home && other.Proxy == found.Proxy && other.Name != found.Name
		}
		mayBeLeaf := found.Root == "" && slices.ContainsFunc(all, isSibling) // tsh may still be writing this login.
		if len(found.Logins) == 0 || mayBeLeaf {
			continue
		}
		firstValid := slices.IndexFunc(found.Logins, func(l certs.Login) bool { return !l.Expired() })
		l := found.Logins[max(0, firstValid)]
		c := Cluster{Name: found.Name, Home: l.Home, Proxy: cmp.Or(l.ProxyAddr, l.Proxy), User: l.User}
		c.LoggedIn = true
		c.isValid = !l.Expired()
		c.isCurrent = l.Current
		if found.Root != found.Name {
			c.Root = found.Root
		}
		isKnown := slices.ContainsFunc(remembered, c.isSame)
		lacksProfile := l.ProxyAddr == "" // Without a profile, tsh has no current user.
		if (isKnown && !lacksProfile) || (!isKnown && l.Hardware != nil) {
			active = append(active, c)
		}
	}
	return active
}
