package teleport

import (
	"path/filepath"
	"slices"
	"strings"

	"hwagent/internal/files"
	"hwagent/internal/openssh/knownhosts"
)

// HostCAs returns the CA keys with which tsh verifies the cluster's hosts, each as "TYPE KEY".
func (c Cluster) HostCAs() []string { return c.HostCAsIn(ReadAuthorities(c.Home), c.Name) }

// RootCAs returns the host CAs of a leaf's root, which certifies the leaf's agentless nodes.
func (c Cluster) RootCAs() []string { return c.HostCAsIn(ReadAuthorities(c.Home), c.Root) }

// Authorities holds the CA lines of a tsh home's known_hosts. The key is a line's last pattern, which is
// *.CLUSTER.
type Authorities map[string][]knownhosts.Entry

// ReadAuthorities reads the CAs in a tsh home's known_hosts.
func ReadAuthorities(home string) Authorities {
	all := make(Authorities)
	for line := range strings.Lines(files.Read(filepath.Join(home, "known_hosts"))) {
		if ca, ok := knownhosts.Parse(line); ok && ca.Marker == "cert-authority" {
			last := ca.Hosts[len(ca.Hosts)-1]
			all[last] = append(all[last], ca)
		}
	}
	return all
}

// HostCAsIn returns the CA keys of the named cluster behind c's proxy. It skips a cluster of the same name
// behind another proxy.
func (c Cluster) HostCAsIn(all Authorities, name string) (keys []string) {
	for _, ca := range all["*."+name] {
		key := ca.Type + " " + ca.Key
		if ca.IsOfCluster(c.ProxyHost(), name) && !slices.Contains(keys, key) {
			keys = append(keys, key)
		}
	}
	return keys
}
