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

// maxListLength keeps a Match line under 1,024 bytes, which is all that libssh reads of a line.
const maxListLength = 600

// A filter holds the host patterns for which ssh runs `hwagent route`. It only saves other hosts the cost of
// that process. It decides nothing, so it may match too many names.
type filter struct {
	plain   []string   // These patterns can share a list.
	negated [][]string // Each of these lists has a pattern with "!", and gets its own line.
}

// nodeFilter returns a filter for the names under the clusters, and for the names that the user's configuration
// may turn into one of those.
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
				return isInCluster(pattern) && !strings.HasPrefix(pattern, "!") // The cluster's own pattern covers it.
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
	const (
		sshDefault = 1
		limit      = 16
	)
	maxDots := 0
	isGivenForAll := false
	for _, s := range c.All {
		if dots, err := strconv.Atoi(s.Value()); s.Keyword == "canonicalizemaxdots" && err == nil {
			maxDots = max(maxDots, min(dots, limit))
			isGivenForAll = isGivenForAll || s.IsForAll()
		}
	}
	if !isGivenForAll {
		maxDots = max(maxDots, sshDefault)
	}
	return "*" + strings.Repeat(".*", maxDots+1)
}

// ownTshFilter returns a filter for the names whose ProxyCommand, in the user's own files, may run tsh.
func ownTshFilter(c *sshconfig.Config) (f filter) {
	for _, s := range c.All {
		if s.Keyword == "proxycommand" && tshcall.Parse(s.Args).IsProxySSH {
			f.add(s.Patterns())
		}
	}
	return f
}

// add adds the patterns of one section. If a pattern cannot be written in a Match line, the filter is widened: a
// positive pattern gets wildcards, and a negated one is dropped.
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
	if len(wanted) > 0 && len(unwanted) > 0 && len(strings.Join(list, ",")) <= maxListLength {
		f.negated = append(f.negated, list)
	} else {
		f.plain = append(f.plain, wanted...)
	}
}

// widen replaces each character that would need quotes with *. It replaces all of a pattern that is too long.
func widen(pattern string) string {
	const maxLength = 255
	if len(pattern) > maxLength {
		return "*"
	}
	return strings.Map(func(r rune) rune {
		if openssh.IsHostNameRune(r) || strings.ContainsRune("*?:+/", r) {
			return r
		}
		return '*'
	}, pattern)
}

// lists returns the pattern lists that follow "Match host", one for each line.
func (f filter) lists() (lists []string) {
	slices.Sort(f.plain)
	for _, pattern := range slices.Compact(f.plain) {
		if last := len(lists) - 1; last >= 0 && len(lists[last])+len(pattern) < maxListLength {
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
