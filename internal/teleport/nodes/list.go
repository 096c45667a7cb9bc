package nodes

import (
	"bufio"
	"bytes"
	"encoding/json"
	"iter"
	"os"
	"time"

	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
)

// maxLine limits the length of one node's line, most of which is labels.
const maxLine = 4 << 20

// A List is the node list of one cluster. Its file has a line for each node: the name, the ID
// and the labels as JSON, separated by tabs. A name or ID that is unsafe to give to ssh is empty.
type List struct {
	Cluster teleport.Cluster

	folder sshsetup.Folder
	state  sshsetup.State
}

// A Node is one line of a List.
type Node struct {
	Name, ID string
	Labels   map[string]string
}

// Of returns a cluster's list, whose file need not exist. The caller must have checked the cluster's name,
// because it becomes part of a path.
func Of(folder sshsetup.Folder, state sshsetup.State, c teleport.Cluster) List {
	return List{c, folder, state}
}

// All returns the lists of all served clusters, with the roots before the leaves.
func All(folder sshsetup.Folder, state sshsetup.State) []List {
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

func (l List) path() string { return l.folder.NodeList(l.Cluster) }

// Exists reports whether the list has ever been fetched.
func (l List) Exists() bool { return !l.Refreshed().IsZero() }

// Refreshed returns when the list was last fetched, or the zero time.
func (l List) Refreshed() time.Time { return modTime(l.path()) }

func modTime(path string) time.Time {
	info, err := os.Stat(path)
	if err != nil {
		return time.Time{}
	}
	return info.ModTime()
}

func isYounger(path string, age time.Duration) bool { return time.Since(modTime(path)).Abs() < age }

// A row is one line of the file. It is only valid until the next line is read.
type row struct{ name, id, labels []byte }

// rows reads the file line by line, so that a large list is never held in memory.
func (l List) rows() iter.Seq[row] {
	return func(yield func(row) bool) {
		if info, err := os.Stat(l.path()); err != nil || !info.Mode().IsRegular() {
			return
		}
		file, err := os.Open(l.path())
		if err != nil {
			return
		}
		defer file.Close()
		lines := bufio.NewScanner(file)
		lines.Buffer(make([]byte, 64<<10), maxLine)
		for lines.Scan() {
			var r row
			r.name, r.id, _ = bytes.Cut(lines.Bytes(), []byte("\t"))
			r.id, r.labels, _ = bytes.Cut(r.id, []byte("\t"))
			if !yield(r) {
				return
			}
		}
	}
}

// Nodes reads the whole list into memory.
func (l List) Nodes() (all []Node) {
	for r := range l.rows() {
		node := Node{Name: nameIfUsable(string(r.name)), ID: nameIfUsable(string(r.id)), Labels: map[string]string{}}
		_ = json.Unmarshal(r.labels, &node.Labels)
		all = append(all, node)
	}
	return all
}
