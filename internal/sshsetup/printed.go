package sshsetup

import (
	"fmt"
	"path/filepath"
	"strings"

	"hwagent/internal/openssh"
	"hwagent/internal/teleport"
)

// A printed block is for the person to keep, and for programs that do not know Match or
// Include. It can ask nobody, and so it takes every name under its cluster.

const (
	// The first newline ends the last line of a file that the blocks are appended to.
	opening = "\n# From `hwagent ssh-config`. ssh takes the first value it finds, so keep this above other Host blocks.\n"
	closing = "# Lines below this one apply to all hosts again.\nHost *\n"
)

// Print returns a block for each cluster that has its names, or "" if none has.
func (f Folder) Print(h State) string {
	served := h.Names().Served
	if len(served) == 0 {
		return ""
	}
	var w strings.Builder
	for _, c := range served {
		fmt.Fprintf(&w, "Host *.%s%s \"%s\"\n", c.Name, exceptions(c, served), noQuotes)
		w.WriteString(agentLines(h.Settings))
		// The CAs go among the global files, so that the person's own known_hosts stays in use.
		paths := []string{filepath.Join(c.Home, "known_hosts")}
		if c.IsLeaf() {
			paths = append(paths, f.RootCAFile(c.Name))
		}
		w.WriteString(f.knownHostsLine(paths, defaultKnownHosts()))
		fmt.Fprintf(&w, "    ProxyCommand %s -- %s %%p\n\n", proxyFor(c, h.Settings), shellWord("%h"))
	}
	return opening + w.String() + closing
}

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
