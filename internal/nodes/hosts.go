package nodes

import (
	"cmp"
	"slices"
	"strings"

	"hwagent/internal/sshconfig"
)

// A Host is a node by the name that ssh takes.
type Host struct {
	Host    string            `json:"host"`
	Node    string            `json:"node"`
	ID      string            `json:"id"`
	Cluster string            `json:"cluster"`
	Labels  map[string]string `json:"labels"`
}

// Hosts returns the nodes by name, and those that can have none. Teleport refuses a name
// that several nodes share, and so those go by their IDs.
func (l List) Hosts() (hosts []Host, leftOut []Node) {
	all, served := l.Nodes(), l.state.Names().Served
	bearers := make(map[string]int)
	for _, node := range all {
		bearers[node.Name]++
	}
	// A node named x.eu must not take x.eu.example.com from the leaf eu.example.com, nor one the proxy's name.
	isApart := func(c sshconfig.Cluster) bool { return !l.covers(c.Name) && !l.covers(c.ProxyHost()) }
	rivals := slices.DeleteFunc(served, isApart)
	for _, node := range all {
		name := node.Name
		if name != "" && bearers[name] > 1 {
			name = node.ID
		}
		host := name + "." + l.Cluster.Name
		if owner, _ := sshconfig.ClusterOf(host, rivals); name == "" || owner.Name != l.Cluster.Name {
			leftOut = append(leftOut, node)
			continue
		}
		hosts = append(hosts, Host{host, node.Name, node.ID, l.Cluster.Name, node.Labels})
	}
	slices.SortFunc(hosts, func(a, b Host) int { return cmp.Compare(a.Host, b.Host) })
	return hosts, leftOut
}

// covers reports whether a name is the cluster's, or under it.
func (l List) covers(name string) bool {
	return strings.HasSuffix("."+strings.ToLower(name), "."+strings.ToLower(l.Cluster.Name))
}

func namesOf(hosts []Host) (names []string) {
	for _, h := range hosts {
		names = append(names, h.Host)
	}
	return names
}
