package sshsetup

import (
	"fmt"
	"strings"

	"hwagent/internal/openssh"
	"hwagent/internal/teleport"
)

// This file exists only for plain Host blocks that name their cluster, and do not run `hwagent route`.
// There are two kinds: the blocks for Paramiko in hwagent.conf, and printed blocks (printed.go).

// closing ends the last Host block of a file.
const closing = "# Lines below this one apply to all hosts again.\nHost *\n"

// forParamiko returns blocks that nobody else takes for any host: only Paramiko reads
// [.] as a dot. It follows no Include, and so its users name our file to it.
func forParamiko(served []teleport.Cluster, s Settings) string {
	var w strings.Builder
	for _, c := range served {
		// A shell would suggest an exception that has no wildcard.
		hosts := strings.ReplaceAll("*."+c.Name, ".", "[.]") + strings.ReplaceAll(exceptions(c, served), ".", "?")
		fmt.Fprintf(&w, "Host %s\n%s    ProxyCommand %s -- %%h %%p\n", hosts, agentLines(s), proxyFor(c, s))
	}
	if w.Len() == 0 {
		return ""
	}
	return "\n# These patterns are for Paramiko. For ssh they fit no host.\n" + w.String() + closing
}

// exceptions returns the negated patterns for what is under a cluster's name, but not in it.
func exceptions(c teleport.Cluster, served []teleport.Cluster) string {
	patterns := " !" + c.ProxyHost()
	for _, other := range served {
		for _, pattern := range []string{"*." + other.Name, other.ProxyHost()} {
			isUnder := openssh.Match("?*."+c.Name, pattern) && other.Name != c.Name
			if isUnder && !strings.Contains(patterns+" ", " !"+pattern+" ") {
				patterns += " !" + pattern
			}
		}
	}
	return patterns
}

// proxyFor has no %r, which ssh would paste into the shell's line whatever it holds.
// The command asks ssh for the user.
func proxyFor(c teleport.Cluster, s Settings) string {
	words := []string{
		s.Program, "proxy", "--cluster=" + c.Name, "--proxy=" + c.Proxy, "--user=" + c.User,
		"--tsh=" + s.Tsh, "--tsh-home=" + c.Home,
	}
	if s.AgentDir != "" {
		words = append(words, "--agent-dir="+s.AgentDir)
	}
	for i, word := range words {
		words[i] = shellWord(withoutTokens(word))
	}
	return strings.Join(words, " ")
}
