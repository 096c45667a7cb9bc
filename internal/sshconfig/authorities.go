package sshconfig

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"hwagent/internal/files"
	"hwagent/internal/knownhosts"
)

// HostCAs returns the keys by which tsh verifies a cluster's hosts, each as "TYPE KEY".
func (c Cluster) HostCAs() []string { return c.hostCAsIn(readAuthorities(c.Home), c.Name) }

// RootCAs is HostCAs of a leaf's root, which certifies the leaf's agentless nodes.
func (c Cluster) RootCAs() []string { return c.hostCAsIn(readAuthorities(c.Home), c.Root) }

// authorities are the CAs in a tsh home's known_hosts, by their last pattern.
type authorities map[string][]knownhosts.Entry

func readAuthorities(home string) authorities {
	all := make(authorities)
	for line := range strings.Lines(files.Read(filepath.Join(home, "known_hosts"))) {
		if ca, ok := knownhosts.Parse(line); ok && ca.Marker == "cert-authority" {
			last := ca.Hosts[len(ca.Hosts)-1]
			all[last] = append(all[last], ca)
		}
	}
	return all
}

// hostCAsIn passes over a cluster of the same name behind another proxy.
func (c Cluster) hostCAsIn(all authorities, name string) (keys []string) {
	for _, ca := range all["*."+name] {
		key := ca.Type + " " + ca.Key
		if ca.IsOfCluster(c.ProxyHost(), name) && !slices.Contains(keys, key) {
			keys = append(keys, key)
		}
	}
	return keys
}

// knownHosts trusts each CA only for the names that go to its cluster, or to its leaves.
// tsh's own file trusts it for all that its cluster's name covers, and for the proxy.
func knownHosts(served []Cluster) string {
	var w strings.Builder
	w.WriteString("# hwagent keeps this file up to date, from tsh's known_hosts.\n")
	homes := make(map[string]authorities)
	for _, c := range served {
		if homes[c.Home] == nil {
			homes[c.Home] = readAuthorities(c.Home)
		}
		patterns := "*." + c.Name
		for _, other := range served {
			if strings.HasSuffix(strings.ToLower(other.Name), "."+strings.ToLower(c.Name)) {
				patterns += ",!*." + other.Name
			}
		}
		for _, key := range slices.Concat(c.hostCAsIn(homes[c.Home], c.Name), c.hostCAsIn(homes[c.Home], c.Root)) {
			fmt.Fprintln(&w, "@cert-authority", strings.ToLower(patterns), key)
		}
	}
	return w.String()
}

// TrustCAs brings the CAs for a node of one cluster up to date. ssh reads them once the node has answered, and
// so a login that has just brought them need not wait for the daemon.
func (f Folder) TrustCAs(h State, c Cluster) error {
	ofCluster := ""
	for _, key := range slices.Concat(c.HostCAs(), c.RootCAs()) {
		ofCluster += "@cert-authority * " + key + "\n"
	}
	all := []rendered{{f.casOf(c), ofCluster}, {f.KnownHosts(), knownHosts(h.Names().Served)}}
	if !slices.ContainsFunc(all, func(file rendered) bool { return files.Read(file.path) != file.content }) {
		return nil
	}
	defer f.lock()()
	return f.write(all)
}
