package nodes

import (
	"bytes"
	"strings"

	"hwagent/internal/teleport"
)

// A Match is what a list has for one host name.
type Match struct {
	// Name is the name or ID to give Teleport, which distinguishes Build-7 from build-7. If the
	// host is not listed, it is the host name without the cluster.
	Name string
	// IDs has the ID of each node with that name. It is empty if the host is not listed.
	IDs []string
	// HasList is false if there was no list to search.
	HasList bool
}

// IsListed reports whether at least one node has matched.
func (m Match) IsListed() bool { return len(m.IDs) > 0 }

// These are the ways in which a node can match a host name, from the weakest to the strongest.
// The ID is strongest because a node chooses its own name, and could copy another node's ID.
const (
	noMatch = iota
	byFullName
	byNameInOtherCase
	byName
	byID
)

// Find looks up a host name such as db.example.com, in any letter case. The node may be named
// db or db.example.com, or have the ID db.
func (l List) Find(host string) Match {
	// HasList is set first, so that a list which arrives meanwhile does not seem to lack the node.
	match := Match{Name: l.withoutCluster(host), HasList: l.Exists()}
	best := noMatch
	full, bare := []byte(host), []byte(match.Name)
	for r := range l.rows() {
		var strength int
		name := r.name
		switch {
		case bytes.EqualFold(r.id, bare):
			strength = byID
			name = r.id
		case bytes.Equal(r.name, bare):
			strength = byName
		case bytes.EqualFold(r.name, bare):
			strength = byNameInOtherCase
		case bytes.EqualFold(r.name, full):
			strength = byFullName
		default:
			continue
		}
		if strength > best {
			match = Match{Name: string(name), HasList: true}
			best = strength
		}
		if strength == best && match.Name == string(name) {
			match.IDs = append(match.IDs, string(r.id))
		}
	}
	return match
}

// withoutCluster removes the cluster's name from the end of a name, if it is there.
func (l List) withoutCluster(name string) string {
	end := len(name) - len(l.Cluster.Name) - 1
	if end > 0 && strings.EqualFold(name[end:], "."+l.Cluster.Name) {
		return name[:end]
	}
	return name
}

// RootThatLists returns the root of this leaf if the root has a node with this host name. That
// can happen when a leaf is named under its root, like internal.example.com under example.com.
// The root's node wins, because the leaf's administrator chooses the leaf's name.
func (l List) RootThatLists(host string) (teleport.Cluster, bool) {
	root, ok := l.enclosingRoot()
	return root.Cluster, ok && root.Find(host).IsListed()
}

// enclosingRoot returns the list of this leaf's root, if the leaf is named under the root.
func (l List) enclosingRoot() (List, bool) {
	for _, c := range l.state.Clusters {
		if l.Cluster.IsLeafOf(c) && Of(l.folder, l.state, c).withoutCluster(l.Cluster.Name) != l.Cluster.Name {
			return Of(l.folder, l.state, c), true
		}
	}
	return List{}, false
}
