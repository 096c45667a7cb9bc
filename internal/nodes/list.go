// Package nodes keeps each cluster's list of nodes, as a cache of `tsh ls`. Nodes choose
// their own names and labels, so a list is untrusted text.
package nodes

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"time"

	"hwagent/internal/files"
	"hwagent/internal/sshconfig"
)

// A List is one cluster's. Its file has a line for each node: the name, the ID and the
// labels as JSON, with tabs between. A name or ID that ssh could not be given is empty.
type List struct {
	Cluster sshconfig.Cluster

	folder sshconfig.Folder
	state  sshconfig.State
}

// A Node is one line of a List.
type Node struct {
	Name, ID string
	Labels   map[string]string
}

// Of returns the list of a cluster whose name has been checked. It need not exist.
func Of(folder sshconfig.Folder, state sshconfig.State, c sshconfig.Cluster) List {
	return List{c, folder, state}
}

// All returns the lists of the clusters that have their names, the roots first.
func All(folder sshconfig.Folder, state sshconfig.State) []List {
	var roots, leaves []List
	for _, c := range state.Names().Served {
		if c.IsLeaf() {
			leaves = append(leaves, Of(folder, state, c))
		} else {
			roots = append(roots, Of(folder, state, c))
		}
	}
	return append(roots, leaves...)
}

// OfRoot returns the list of a leaf's root.
func (l List) OfRoot() List {
	l.Cluster.Name, l.Cluster.Root = l.Cluster.Root, ""
	return l
}

func (l List) file(name string) string { return filepath.Join(l.folder.OfCluster(l.Cluster), name) }

func (l List) path() string { return l.file("list") }

// Exists reports whether the cluster has ever been asked.
func (l List) Exists() bool { return !l.Renewed().IsZero() }

// Renewed is zero for a list that does not exist.
func (l List) Renewed() time.Time { return written(l.path()) }

func written(path string) time.Time {
	info, err := os.Stat(path)
	if err != nil {
		return time.Time{}
	}
	return info.ModTime()
}

func isYounger(path string, age time.Duration) bool { return time.Since(written(path)).Abs() < age }

// Nodes reads the whole list.
func (l List) Nodes() (all []Node) {
	for line := range strings.Lines(files.Read(l.path())) {
		node, labels := cut(line)
		node.Labels = map[string]string{}
		_ = json.Unmarshal([]byte(labels), &node.Labels)
		all = append(all, node)
	}
	return all
}

func cut(line string) (node Node, labels string) {
	node.Name, line, _ = strings.Cut(strings.TrimSuffix(line, "\n"), "\t")
	node.ID, labels, _ = strings.Cut(line, "\t")
	return node, labels
}

// A Finding is what a list has for one name.
type Finding struct {
	HasList, IsListed bool
	Spelled, ID       string // the name as the cluster spells it, and the node's ID
}

// Find looks for a node's name or ID in any letter case.
func (l List) Find(name string) Finding {
	found := Finding{HasList: l.Exists()} // first, or a list that is written in between would seem to lack the node
	for line := range strings.Lines(files.Read(l.path())) {
		switch node, _ := cut(line); {
		case node.Name == name:
			found.Spelled, found.ID, found.IsListed = name, node.ID, true
			return found
		case strings.EqualFold(node.Name, name):
			found.Spelled, found.ID, found.IsListed = node.Name, node.ID, true
		case strings.EqualFold(node.ID, name):
			found.Spelled, found.ID, found.IsListed = node.ID, node.ID, true
		}
	}
	return found
}

// Count returns how many nodes have a name.
func (l List) Count(name string) int { return strings.Count("\n"+files.Read(l.path()), "\n"+name+"\t") }

// AbsenceFile is there for a name that resolves, but that the cluster has said is no node.
func (l List) AbsenceFile(name string) string {
	return l.file(filepath.Join("absent", strings.ToLower(name)+".host"))
}

// WasAbsent reports whether there is an AbsenceFile.
func (l List) WasAbsent(name string) bool { return !written(l.AbsenceFile(name)).IsZero() }

// NoteAbsent makes the AbsenceFile.
func (l List) NoteAbsent(name string) error { return files.WriteNoSync(l.AbsenceFile(name), "") }
