package sshsetup

import (
	"fmt"
	"strings"

	"hwagent/internal/openssh"
	"hwagent/internal/teleport"
)

// This file exists only for plain Host blocks that name their cluster, and do not run `hwagent route`.
// There are two kinds: the blocks for Paramiko in hwagent.conf, and printed blocks (printed.go).

// footer ends the last Host block of a file.
const footer = "# Lines below this one apply to all hosts again.\nHost *\n"

// paramikoBlocks returns Host blocks that only match in Paramiko, because no other client reads [.] as a dot.
// Paramiko does not follow an Include, so its users point it at hwagent.conf directly.
func paramikoBlocks(served []teleport.Cluster, s Settings) string {
	var w strings.Builder
	for _, c := range served {
		// A shell would suggest an exception that has no wildcard.
		hosts := strings.ReplaceAll("*."+c.Name, ".", "[.]") + strings.ReplaceAll(exceptions(c, served), ".", "?")
		fmt.Fprintf(&w, "Host %s\n%s    ProxyCommand %s -- %%h %%p\n", hosts, agentLines(s), proxyCommandFor(c, s))
	}
	if w.Len() == 0 {
		return ""
	}
	return "\n# These patterns are for Paramiko. For ssh they fit no host.\n" + w.String() + footer
}

// exceptions returns negated patterns for the proxies and other clusters that are under a cluster's name.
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

// proxyCommandFor returns the ProxyCommand of a block, without the host and port. It does not use %r, because
// ssh would paste the login name into the shell command unquoted. `hwagent proxy` gets that name from `ssh -G`
// instead.
func proxyCommandFor(c teleport.Cluster, s Settings) string {
	words := []string{
		s.Program, "proxy", "--cluster=" + c.Name, "--proxy=" + c.Proxy, "--user=" + c.User,
		"--tsh=" + s.Tsh, "--tsh-home=" + c.Home,
	}
	if s.AgentDir != "" {
		words = append(words, "--agent-dir="+s.AgentDir)
	}
	for i, word := range words {
		words[i] = shellWord(escapePercent(word))
	}
	return strings.Join(words, " ")
}
