package sshsetup

import (
	"fmt"
	"slices"
	"strings"

	"hwagent/internal/files"
	"hwagent/internal/openssh"
	"hwagent/internal/teleport"
)

// Shells and editors suggest the names in an SSH configuration's Host lines. So each cluster
// has a file of Host lines without settings, which hwagent.conf includes.

const completionComment = "# hwagent writes these names for completion. They set nothing.\n"

// completionIncludes returns the Include lines for the completion files. They have no quotes, because bash's
// completion does not follow a quoted path.
func completionIncludes(served []teleport.Cluster) string {
	var w strings.Builder
	for _, c := range served {
		fmt.Fprintf(&w, "Include %s\n", completionFilePath(c))
	}
	return w.String()
}

// WriteCompletions writes a cluster's Host lines. Some editors only take the first name of a line,
// so the first names get a line each. The rest share lines, which ssh reads faster.
func (f Folder) WriteCompletions(c teleport.Cluster, hosts []string) error {
	const (
		maxOwnLines = 500
		perLine     = 20
	)
	var w strings.Builder
	w.WriteString(completionComment)
	for _, host := range hosts[:min(maxOwnLines, len(hosts))] {
		fmt.Fprintln(&w, "Host", host)
	}
	for shared := range slices.Chunk(hosts[min(maxOwnLines, len(hosts)):], perLine) {
		fmt.Fprintln(&w, "Host", strings.Join(shared, " "))
	}
	return files.Replace(f.join(completionFilePath(c)), w.String()+footer, 0o600)
}

// isCompletionFile reports whether content could have been written by WriteCompletions.
func isCompletionFile(content string) bool {
	content, hasComment := strings.CutPrefix(content, completionComment)
	content, hasFooter := strings.CutSuffix(content, footer)
	for line := range strings.Lines(content) {
		names, isHostLine := strings.CutPrefix(strings.TrimSuffix(line, "\n"), "Host ")
		if !isHostLine || !openssh.IsHostName(strings.ReplaceAll(names, " ", "")) {
			return false
		}
	}
	return hasComment && hasFooter
}
