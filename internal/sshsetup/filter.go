package sshsetup

import (
	"slices"
	"strconv"
	"strings"

	"hwagent/internal/openssh"
	"hwagent/internal/openssh/sshconfig"
	"hwagent/internal/teleport"
	"hwagent/internal/teleport/tshcall"
)

// maxList keeps a Match line under the 1,024 bytes that libssh reads of it.
const maxList = 600

// A filter has the names about which ssh asks `hwagent route`. It spares all other
// hosts that process, and decides nothing: it may be too wide.
type filter struct {
	plain   []string   // patterns that can share a list
	negated [][]string // lists that have a pattern with "!"
}

// nodeFilter has the clusters' names, and those that the person's files may turn into one of them.
func nodeFilter(c *sshconfig.Config, clusters []teleport.Cluster) (f filter) {
	domains := make(map[string]bool)
	for _, cluster := range clusters {
		domains[strings.ToLower(cluster.Name)] = true
		f.add([]string{"*." + cluster.Name})
	}
	isInCluster := func(name string) bool { return teleport.LongestDomain(name, domains) != "" }
	for _, s := range c.All {
		if s.Keyword == "hostname" && isInCluster(s.Value()) {
			f.add(slices.DeleteFunc(s.Patterns(), func(pattern string) bool {
				return isInCluster(pattern) && !strings.HasPrefix(pattern, "!") // it is there already
			}))
		}
	}
	if completesToCluster(c, clusters) {
		f.add([]string{"*", "!" + tooManyDots(c)})
	}
	return f
}

// completesToCluster reports whether CanonicalDomains can turn a short name into a name in one of the clusters.
func completesToCluster(c *sshconfig.Config, clusters []teleport.Cluster) bool {
	isInCluster := func(domain string) bool {
		_, ok := teleport.ClusterOf(sshconfig.AnyNodeOf(domain), clusters)
		return ok
	}
	return slices.ContainsFunc(c.All, func(s sshconfig.Setting) bool {
		return s.Keyword == "canonicaldomains" && slices.ContainsFunc(s.Args, isInCluster)
	})
}

// tooManyDots returns the pattern for names to which ssh adds none of the CanonicalDomains.
func tooManyDots(c *sshconfig.Config) string {
	const usual, ample = 1, 16
	most := 0
	isGivenForAll := false
	for _, s := range c.All {
		if dots, err := strconv.Atoi(s.Value()); s.Keyword == "canonicalizemaxdots" && err == nil {
			most = max(most, min(dots, ample))
			isGivenForAll = isGivenForAll || s.IsForAll()
		}
	}
	if !isGivenForAll {
		most = max(most, usual)
	}
	return "*" + strings.Repeat(".*", most+1)
}

// ownTshFilter has the names for which the person's own ProxyCommand may run tsh.
func ownTshFilter(c *sshconfig.Config) (f filter) {
	for _, s := range c.All {
		if s.Keyword == "proxycommand" && tshcall.Parse(s.Args).IsProxySSH {
			f.add(s.Patterns())
		}
	}
	return f
}

// add takes the patterns of one section. What cannot stand in a list is made wider.
func (f *filter) add(patterns []string) {
	var wanted, unwanted []string
	for _, pattern := range patterns {
		rest, isNegated := strings.CutPrefix(pattern, "!")
		switch wider := widen(rest); {
		case !isNegated:
			wanted = append(wanted, wider)
		case wider == rest:
			unwanted = append(unwanted, pattern)
		}
	}
	list := slices.Concat(wanted, unwanted)
	if len(wanted) > 0 && len(unwanted) > 0 && len(strings.Join(list, ",")) <= maxList {
		f.negated = append(f.negated, list)
	} else {
		f.plain = append(f.plain, wanted...)
	}
}

// widen puts * in the place of whatever would need quotes.
func widen(pattern string) string {
	const longest = 255
	if len(pattern) > longest {
		return "*"
	}
	return strings.Map(func(r rune) rune {
		if openssh.IsHostNameRune(r) || strings.ContainsRune("*?:+/", r) {
			return r
		}
		return '*'
	}, pattern)
}

// lists returns what goes after "Match host", a line each.
func (f filter) lists() (lists []string) {
	slices.Sort(f.plain)
	for _, pattern := range slices.Compact(f.plain) {
		if last := len(lists) - 1; last >= 0 && len(lists[last])+len(pattern) < maxList {
			lists[last] += "," + pattern
		} else {
			lists = append(lists, pattern)
		}
	}
	for _, list := range f.negated {
		if joined := strings.Join(list, ","); !slices.Contains(lists, joined) {
			lists = append(lists, joined)
		}
	}
	return lists
}
