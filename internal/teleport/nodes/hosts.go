package nodes

import (
	"cmp"
	"slices"
	"strings"

	"hwagent/internal/teleport"
)

// A Host is a node together with the host name under which ssh reaches it.
type Host struct {
	Host    string            `json:"host"`
	Node    string            `json:"node"`
	ID      string            `json:"id"`
	Cluster string            `json:"cluster"`
	Labels  map[string]string `json:"labels"`
}

// GoesByID reports whether the host name is made from the node's ID, because its name would not lead to it.
func (h Host) GoesByID() bool { return h.Node != h.ID && h.Host == h.ID+"."+h.Cluster }

// Hosts returns the nodes sorted by host name, and separately the nodes that can have no host
// name. A node goes by its ID if its name is shared, or would lead to another node.
func (l List) Hosts() (hosts []Host, leftOut []Node) {
	all := l.Nodes()
	nameCounts := make(map[string]int) // This counts the nodes with each name.
	lowerNames := make(map[string]bool)
	for _, node := range all {
		nameCounts[node.Name]++
		lowerNames[strings.ToLower(node.Name)] = true
	}
	reserved := l.reservedHosts(all)
	overlapping := l.overlappingClusters()
	for _, node := range all {
		host := node.Name + "." + l.Cluster.Name
		if bare := l.withoutCluster(node.Name); bare != node.Name && !lowerNames[strings.ToLower(bare)] {
			host = node.Name // The name already ends in the cluster's name.
		}
		if nameCounts[node.Name] > 1 || reserved[strings.ToLower(host)] {
			host = node.ID + "." + l.Cluster.Name
		}
		if owner, _ := teleport.ClusterOf(host, overlapping); node.Name == "" || owner.Name != l.Cluster.Name {
			leftOut = append(leftOut, node)
			continue
		}
		hosts = append(hosts, Host{host, node.Name, node.ID, l.Cluster.Name, node.Labels})
	}
	slices.SortFunc(hosts, func(a, b Host) int { return cmp.Compare(a.Host, b.Host) })
	return hosts, leftOut
}

// reservedHosts returns the host names, in lower case, that a node cannot get through its own name. They are the
// host names made from an ID, and those of the root's nodes.
func (l List) reservedHosts(all []Node) map[string]bool {
	reserved := make(map[string]bool)
	for _, node := range all {
		reserved[strings.ToLower(node.ID+"."+l.Cluster.Name)] = true
	}
	if root, ok := l.enclosingRoot(); ok {
		for r := range root.rows() {
			reserved[strings.ToLower(root.hostName(r))] = true
		}
	}
	return reserved
}

// hostName returns the usual host name of a row's node.
func (l List) hostName(r row) string { return l.withoutCluster(string(r.name)) + "." + l.Cluster.Name }

// overlappingClusters returns this cluster, and the others whose name or proxy is inside its domain. The
// cluster's own leaves are left out, because they never take a host name from a listed node.
func (l List) overlappingClusters() []teleport.Cluster {
	return slices.DeleteFunc(l.state.Names().Served, func(c teleport.Cluster) bool {
		return c.IsLeafOf(l.Cluster) || (!l.covers(c.Name) && !l.covers(c.ProxyHost()))
	})
}

// covers reports whether a name is the cluster's name, or under it.
func (l List) covers(name string) bool {
	return strings.HasSuffix("."+strings.ToLower(name), "."+strings.ToLower(l.Cluster.Name))
}

func namesOf(hosts []Host) (names []string) {
	for _, h := range hosts {
		names = append(names, h.Host)
	}
	return names
}
