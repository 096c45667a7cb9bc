package sshconfig

import (
	"cmp"
	"errors"
	"maps"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/net/publicsuffix"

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

	LoggedIn bool `json:"-"` // the home has a login, if only an expired one
}

// ProxyHost returns the proxy without its port, as the tsh home names it.
func (c Cluster) ProxyHost() string {
	host, _, _ := strings.Cut(c.Proxy, ":")
	return host
}

// Clusters returns those that logins open, and those of before that they do not,
// by name. If several proxies have a cluster of one name, the first unexpired login wins.
func Clusters(logins []certs.Login, before []Cluster) []Cluster {
	byName := make(map[string]Cluster)
	for _, c := range before {
		c.LoggedIn = false
		byName[c.Name] = c
	}
	current := slices.DeleteFunc(slices.Clone(logins), func(l certs.Login) bool { return l.Superseded })
	unexpired := make(map[string]bool)
	for _, c := range certs.Clusters(current) {
		if len(c.Logins) == 0 {
			continue
		}
		l := c.Logins[max(0, slices.IndexFunc(c.Logins, func(l certs.Login) bool { return !l.Expired() }))]
		known, isKnown := byName[c.Name]
		sameProxy := isKnown && known.Home == l.Home && known.ProxyHost() == l.Proxy
		switch {
		case unexpired[c.Name], known.LoggedIn && l.Expired():
			continue
		case l.Hardware == nil && !sameProxy:
			continue
		case l.ProxyAddr == "" && sameProxy: // without a profile, tsh has no current user
			continue
		}
		unexpired[c.Name] = !l.Expired()
		byName[c.Name] = newCluster(c, l)
	}
	return slices.SortedFunc(maps.Values(byName), func(a, b Cluster) int { return cmp.Compare(a.Name, b.Name) })
}

func newCluster(c certs.Cluster, l certs.Login) Cluster {
	cluster := Cluster{
		Name: c.Name, Home: l.Home, Proxy: cmp.Or(l.ProxyAddr, l.Proxy), User: l.User, LoggedIn: true,
	}
	if c.Root != c.Name {
		cluster.Root = c.Root
	}
	return cluster
}

// hostName has nothing that ssh would read as a pattern or an option.
var hostName = regexp.MustCompile(`^[\pL\pN_][\pL\pM\pN_.-]*$`)

// CheckName refuses a cluster whose name cannot stand in a Host line, or in a file's name.
func (c Cluster) CheckName() error {
	if !hostName.MatchString(c.Name) || !hostName.MatchString(c.ProxyHost()) {
		return errors.New("its name or its proxy's cannot be part of a host name")
	}
	return nil
}

// isPublicDomain reports whether much of the internet is under a name, as under "com",
// "de" or "co.uk". Newer top-level domains, such as "dev" and "prod", are more often
// clusters' names, and so are four countries' codes.
func isPublicDomain(name string) bool {
	name = strings.ToLower(name)
	if slices.Contains([]string{"com", "org", "net", "edu", "gov", "mil", "info", "biz"}, name) {
		return true
	}
	if slices.Contains([]string{"eu", "us", "qa", "ci"}, name) {
		return false
	}
	suffix, isICANN := publicsuffix.PublicSuffix("host." + name)
	return isICANN && suffix == name && (len(name) == 2 || strings.Contains(name, "."))
}
