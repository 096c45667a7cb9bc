// Package nodes keeps each cluster's list of nodes, as a cache of `tsh ls`. Nodes choose
// their own names, so a list is untrusted text.
package nodes

import (
	"math"
	"os"
	"path/filepath"
	"strings"
	"time"

	"hwagent/internal/files"
	"hwagent/internal/sshconfig"
)

// A List is one cluster's. Its file has a line for each node: the name, a tab and the ID.
type List struct {
	cluster  sshconfig.Cluster
	settings sshconfig.Settings
	folder   string
}

// Of returns the list of a cluster whose name has been checked. It need not exist.
func Of(folder sshconfig.Folder, settings sshconfig.Settings, c sshconfig.Cluster) List {
	return List{c, settings, filepath.Join(folder.Extras(), "nodes", c.ProxyHost(), c.Name)}
}

func (l List) path() string { return filepath.Join(l.folder, "list") }

// Exists reports whether the cluster has ever been asked.
func (l List) Exists() bool { return isYounger(l.path(), math.MaxInt64) }

func isYounger(path string, age time.Duration) bool {
	info, err := os.Stat(path)
	return err == nil && time.Since(info.ModTime()).Abs() < age
}

// Find looks for a node's name or ID in any letter case, and returns it as the cluster spells it.
func (l List) Find(name string) (spelled string, isListed bool) {
	for line := range strings.Lines(files.Read(l.path())) {
		listed, id, _ := strings.Cut(strings.TrimSuffix(line, "\n"), "\t")
		switch {
		case listed == name:
			return name, true
		case strings.EqualFold(listed, name):
			spelled, isListed = listed, true
		case strings.EqualFold(id, name):
			spelled, isListed = id, true
		}
	}
	return spelled, isListed
}

// AbsenceFile is there for a name that resolves, but that the cluster has said is no node.
func (l List) AbsenceFile(name string) string {
	return filepath.Join(l.folder, "absent", strings.ToLower(name)+".host")
}

// WasAbsent reports whether there is an AbsenceFile.
func (l List) WasAbsent(name string) bool { return isYounger(l.AbsenceFile(name), math.MaxInt64) }

// NoteAbsent makes the AbsenceFile.
func (l List) NoteAbsent(name string) error { return files.Note(l.AbsenceFile(name), "") }
