package sshsetup

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"hwagent/internal/files"
	"hwagent/internal/openssh"
	"hwagent/internal/teleport"
)

// Shells and editors suggest the names in an SSH configuration's Host lines. So each cluster
// has a file of Host lines without settings, which hwagent.conf includes.

const (
	// namesPattern matches those files in the state directory.
	namesPattern = "nodes/*/*/hosts"
	namesComment = "# hwagent writes these names for completion. They set nothing.\n"
)

// OfCluster returns the directory that holds a cluster's node list.
func (f Folder) OfCluster(c teleport.Cluster) string {
	return filepath.Join(string(f), filepath.FromSlash(clusterFolder(c)))
}

func clusterFolder(c teleport.Cluster) string {
	return "hwagent.d/nodes/" + c.ProxyHost() + "/" + c.Name
}

// includeNames returns the Include lines. They have no quotes, because bash's completion
// does not follow a quoted path.
func includeNames(served []teleport.Cluster) string {
	var w strings.Builder
	for _, c := range served {
		fmt.Fprintf(&w, "Include %s/hosts\n", clusterFolder(c))
	}
	return w.String()
}

// OfferNames writes a cluster's Host lines. Some editors only take the first name of a line,
// so the first names get a line each. The rest share lines, which ssh reads faster.
func (f Folder) OfferNames(c teleport.Cluster, hosts []string) error {
	const alone, perLine = 500, 20
	var w strings.Builder
	w.WriteString(namesComment)
	for _, host := range hosts[:min(alone, len(hosts))] {
		fmt.Fprintln(&w, "Host", host)
	}
	for shared := range slices.Chunk(hosts[min(alone, len(hosts)):], perLine) {
		fmt.Fprintln(&w, "Host", strings.Join(shared, " "))
	}
	return files.Replace(filepath.Join(f.OfCluster(c), "hosts"), w.String()+closing, 0o600)
}

// hasOnlyNames reports whether content could have been written by OfferNames.
func hasOnlyNames(content string) bool {
	content, hasComment := strings.CutPrefix(content, namesComment)
	content, hasClosing := strings.CutSuffix(content, closing)
	for line := range strings.Lines(content) {
		names, isHostLine := strings.CutPrefix(strings.TrimSuffix(line, "\n"), "Host ")
		if !isHostLine || !openssh.IsHostName(strings.ReplaceAll(names, " ", "")) {
			return false
		}
	}
	return hasComment && hasClosing
}
