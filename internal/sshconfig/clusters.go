package sshconfig

import (
	"cmp"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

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
	// Accepted is the person's yes to a leaf that has no evident right to its name.
	Accepted bool `json:"accepted,omitempty"`

	LoggedIn bool `json:"-"` // the home has a login, if only an expired one
	isValid  bool // and that has not expired
}

// ProxyHost returns the proxy without its port, as the tsh home names it.
func (c Cluster) ProxyHost() string {
	host, _, _ := strings.Cut(c.Proxy, ":")
	return host
}

// IsLeaf reports whether the cluster is reached through another.
func (c Cluster) IsLeaf() bool { return c.Root != "" }

func (c Cluster) isSame(other Cluster) bool {
	return c.Name == other.Name && c.Home == other.Home && c.ProxyHost() == other.ProxyHost()
}

// Clusters returns those that logins open, and those of before that they do not, by name.
func Clusters(logins []certs.Login, before []Cluster) []Cluster {
	opened := openedBy(logins, before)
	var claims []Cluster // those of before first, since they keep a name in a tie
	for _, c := range before {
		c.LoggedIn, c.isValid = false, false
		if i := slices.IndexFunc(opened, c.isSame); i >= 0 {
			opened[i].Accepted = c.Accepted && opened[i].Root == c.Root
			c = opened[i]
		}
		claims = append(claims, c)
	}
	byName := make(map[string]Cluster)
	for _, c := range slices.DeleteFunc(append(claims, opened...), Cluster.wasRemoved) {
		name := strings.ToLower(c.Name)
		if holder, isTaken := byName[name]; !isTaken || c.beats(holder) {
			byName[name] = c
		}
	}
	return slices.SortedFunc(maps.Values(byName), func(a, b Cluster) int { return cmp.Compare(a.Name, b.Name) })
}

// beats decides between two clusters of one name.
func (c Cluster) beats(holder Cluster) bool {
	switch {
	case c.IsLeaf() != holder.IsLeaf():
		return holder.IsLeaf()
	case c.Root != holder.Root: // a leaf takes no name from another root's leaf
		return false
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
		c.LoggedIn, c.isValid = true, !l.Expired()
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

// wasRemoved reports whether the last login to a leaf's root did not bring the leaf. tsh deletes no CA's
// file. But a login writes the root's, then those of all its leaves, and then the profile.
func (c Cluster) wasRemoved() bool {
	if !c.IsLeaf() {
		return false
	}
	folder := filepath.Join(c.Home, "keys", c.ProxyHost(), "cas")
	root, leaf := written(filepath.Join(folder, c.Root+".pem")), written(filepath.Join(folder, c.Name+".pem"))
	profile := written(filepath.Join(c.Home, c.ProxyHost()+".yaml"))
	hasLoginEnded := !root.IsZero() && !profile.Before(root)
	return hasLoginEnded && root.Sub(leaf) > time.Minute
}

// written is zero for a file that is missing.
func written(path string) time.Time {
	info, err := os.Stat(path)
	if err != nil {
		return time.Time{}
	}
	return info.ModTime()
}
