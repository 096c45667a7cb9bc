package sshsetup

import (
	"fmt"
	"path/filepath"
	"strings"
)

// This file exists only for the blocks that `hwagent ssh-config` prints. They are for users who
// maintain their configuration by hand, and for programs that support neither Match nor Include.
// A printed block cannot run `hwagent route`, so it applies to every name under its cluster.

// printedHeader starts with a newline, in case the blocks are appended to a file that does not end with one.
const printedHeader = "\n# From `hwagent ssh-config`. " +
	"ssh takes the first value it finds, so keep this above other Host blocks.\n"

// Print returns a block for each cluster that has its names, or "" if none has.
func (f Folder) Print(state State) string {
	served := state.Names().Served
	if len(served) == 0 {
		return ""
	}
	var w strings.Builder
	for _, c := range served {
		fmt.Fprintf(&w, "Host *.%s%s \"%s\"\n", c.Name, exceptions(c, served), noQuotes)
		w.WriteString(agentLines(state.Settings))
		// The CAs go among the global files, so that the user's own known_hosts stays in use.
		paths := []string{filepath.Join(c.Home, "known_hosts")}
		if c.IsLeaf() {
			paths = append(paths, f.RootCAFile(c.Name))
		}
		w.WriteString(f.knownHostsLine(paths, defaultKnownHosts()))
		fmt.Fprintf(&w, "    ProxyCommand %s -- %s %%p\n\n", proxyCommandFor(c, state.Settings), shellWord("%h"))
	}
	return printedHeader + w.String() + footer
}
