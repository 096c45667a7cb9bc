package sshconfig

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"hwagent/internal/files"
	"hwagent/internal/openssh"
)

// This file has the lines for single nodes. The commands write them, and the daemon only names their files.

// OfCluster is the folder for what is known of a cluster's nodes.
func (f Folder) OfCluster(c Cluster) string {
	return filepath.Join(string(f), filepath.FromSlash(clusterFolder(c)))
}

func clusterFolder(c Cluster) string { return "hwagent.d/nodes/" + c.ProxyHost() + "/" + c.Name }

// includeNames has no quotes, since bash's completion follows no Include that has.
func includeNames(served []Cluster) string {
	var w strings.Builder
	for _, c := range served {
		fmt.Fprintf(&w, "Include %s/hosts\n", clusterFolder(c))
	}
	return w.String()
}

// OfferNames writes Host lines with no settings, from which shells and editors take their suggestions.
// Some editors take only a line's first name. But each ssh reads all lines, and so most of a large cluster's share theirs.
func (f Folder) OfferNames(c Cluster, hosts []string) error {
	const alone, perLine = 500, 20
	var w strings.Builder
	w.WriteString("# hwagent writes these names for completion. They set nothing.\n")
	for _, host := range hosts[:min(alone, len(hosts))] {
		fmt.Fprintln(&w, "Host", host)
	}
	for shared := range slices.Chunk(hosts[min(alone, len(hosts)):], perLine) {
		fmt.Fprintln(&w, "Host", strings.Join(shared, " "))
	}
	return files.Replace(filepath.Join(f.OfCluster(c), "hosts"), w.String()+closing, 0o600)
}

// includeAsking stands first among the lines for a node. ssh reads it just after route has said yes, and only then.
const includeAsking = "    Include \"hwagent.d/ssh/asking/*\"\n"

// ForNode is what route has worked out for the one ssh that is asking.
type ForNode struct {
	Typed   string
	Cluster Cluster
	// HostKeyAlias is what to look for in the node's certificate, or "" for the host's name. It has no
	// cluster in it, and so only that one's CAs count.
	HostKeyAlias string
	// KnownHosts are the global files that ssh would have read for this very host. They may revoke a key.
	KnownHosts []string
	// Canonicalizes means that ssh would, were it not for our ProxyCommand.
	Canonicalizes bool
}

// TellAsking writes the lines for that ssh.
func (f Folder) TellAsking(n ForNode) error {
	folder := filepath.Join(f.StateDir(), "ssh", "asking")
	path := filepath.Join(folder, digest(n.Typed))
	removeOld(folder)
	lines, authorities := "", f.KnownHosts()
	if n.HostKeyAlias != "" {
		lines += "    HostKeyAlias " + n.HostKeyAlias + "\n"
		authorities = f.casOf(n.Cluster)
	}
	lines += f.knownHostsLine([]string{authorities}, n.KnownHosts)
	if n.Canonicalizes {
		lines += "    CanonicalizeHostname always\n    CanonicalizeFallbackLocal yes\n"
	}
	if widen(n.Typed) != n.Typed || openssh.HasWildcard(n.Typed) { // it cannot stand in a Host line
		return nil
	}
	return files.WriteNoSync(path, "Host "+n.Typed+"\n"+lines+closing)
}

// removeOld is for a folder whose files each serve one ssh, which reads them at once.
func removeOld(folder string) {
	const ample = 30 * time.Second
	entries, _ := os.ReadDir(folder)
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && time.Since(info.ModTime()) > ample {
			_ = os.Remove(filepath.Join(folder, entry.Name()))
		}
	}
}

// casOf trusts a cluster's CAs for any name. It is named only beside an alias.
func (f Folder) casOf(c Cluster) string { return filepath.Join(f.OfCluster(c), "known_hosts") }
