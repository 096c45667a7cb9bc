package teleport

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/net/publicsuffix"

	"hwagent/internal/openssh"
	"hwagent/internal/text"
)

// This file decides which clusters get their host names, that is, the names under *.CLUSTER. The user has
// only chosen the root. A leaf's administrator chooses its name, which could capture hosts outside Teleport.

// Names is the result of AssignNames.
type Names struct {
	Served   []Cluster // These clusters get their host names.
	Waiting  []Cluster // These leaves get theirs once the user has accepted them.
	Problems []error   // These say why each of the other clusters was skipped.
}

// AssignNames decides which clusters get their names. It skips a cluster that fails extraCheck.
func AssignNames(clusters []Cluster, extraCheck func(Cluster) error) (n Names) {
	check := func(c Cluster) error { return cmp.Or(c.checkDomain(), extraCheck(c)) }
	roots := make(map[string]bool)
	for _, c := range clusters {
		roots[strings.ToLower(c.Name)] = !c.IsLeaf() && check(c) == nil
	}
	for _, c := range clusters {
		switch err := check(c); {
		case err != nil:
			n.Problems = append(n.Problems, fmt.Errorf("skipping cluster %q: %w", text.Clean(c.Name), err))
		case c.IsLeaf() && !c.Accepted && !c.hasSafeName(roots):
			n.Waiting = append(n.Waiting, c)
		default:
			n.Served = append(n.Served, c)
		}
	}
	return n
}

// WhyWaiting explains why a leaf needs the user's confirmation.
func (c Cluster) WhyWaiting() string {
	const format = "the name of leaf cluster %s (root %s) could match hosts outside Teleport, " +
		"so ssh does not use it for *.%[1]s"
	return fmt.Sprintf(format, c.Name, text.Clean(c.Root))
}

// HowToAccept returns the advice that follows the message of WhyWaiting.
func (c Cluster) HowToAccept() string {
	return "to use it anyway, run: hwagent ssh-config --accept " + c.Name
}

// hasSafeName reports whether a leaf can get its host names without confirmation. That is the case if it is
// named under its own root or proxy, or if its name is a single word that is neither a top-level domain nor a
// number.
func (c Cluster) hasSafeName(roots map[string]bool) bool {
	name := strings.ToLower(c.Name)
	if !strings.Contains(name, ".") {
		return !isTopLevelDomain(name) && !numericHost.MatchString(name)
	}
	if root := LongestDomain(name, roots); root != "" {
		return strings.EqualFold(root, c.Root)
	}
	return strings.HasSuffix(name, "."+strings.ToLower(c.ProxyHost()))
}

// numericHost matches the spellings of an IPv4 address that ssh accepts, such as 127.0.0.5 and 0x7f.5.
var numericHost = regexp.MustCompile(`(?i)^(\d+|0x[\da-f]+)(\.(\d+|0x[\da-f]+)){0,3}$`)

// ClusterOf returns the cluster with the longest name that a host is under. A proxy or an IP
// address is in no cluster.
func ClusterOf(host string, clusters []Cluster) (found Cluster, ok bool) {
	if !openssh.IsHostName(host) || numericHost.MatchString(host) {
		return Cluster{}, false
	}
	for _, c := range clusters {
		if strings.EqualFold(host, c.ProxyHost()) {
			return Cluster{}, false
		}
		if openssh.Match("?*."+c.Name, host) && len(c.Name) > len(found.Name) {
			found, ok = c, true
		}
	}
	return found, ok
}

// OwnsDomain reports whether the cluster is named like its proxy or under it. Such a domain
// usually has a wildcard DNS record, so DNS cannot tell a node from any other name.
func (c Cluster) OwnsDomain() bool {
	return strings.HasSuffix("."+strings.ToLower(c.Name), "."+strings.ToLower(c.ProxyHost()))
}

// LongestDomain returns the longest of the domains that a name is under, or "".
func LongestDomain(name string, domains map[string]bool) string {
	for rest, more := strings.ToLower(name), true; more; {
		if _, rest, more = strings.Cut(rest, "."); more && domains[rest] {
			return rest
		}
	}
	return ""
}

// CheckName returns an error if the name of the cluster or its proxy cannot be used in a Host line or as a file
// name.
func (c Cluster) CheckName() error {
	for _, name := range []string{c.Name, c.ProxyHost()} {
		if !openssh.IsHostName(name) || name[0] == '-' || name[0] == '.' {
			return errors.New("its name or its proxy's name is not valid in a host name")
		}
	}
	return nil
}

// checkDomain refuses a cluster whose name is invalid, or would capture much of the internet.
func (c Cluster) checkDomain() error {
	if err := c.CheckName(); err != nil {
		return err
	}
	if isPublicDomain(c.Name) {
		return errors.New("it would capture every internet host that ends in ." + c.Name)
	}
	return nil
}

// isPublicDomain reports whether much of the internet is under a name, as it is under "com", "de" or "co.uk". It
// is false for newer top-level domains, such as "dev" and "prod", and for four two-letter codes, because those
// are more often the names of clusters.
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

// isTopLevelDomain reports whether a word is a top-level domain, or is used as one in private networks.
func isTopLevelDomain(word string) bool {
	const private = "internal local localdomain localhost lan home corp intranet private consul test onion"
	_, isICANN := publicsuffix.PublicSuffix("host." + word)
	return isICANN || slices.Contains(strings.Fields(private), word)
}
