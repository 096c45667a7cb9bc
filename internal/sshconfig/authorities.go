package sshconfig

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"hwagent/internal/files"
	"hwagent/internal/openssh/knownhosts"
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

// caFile returns a known_hosts file that trusts each CA only for the names of its own cluster and its
// leaves. tsh's own file also trusts it for the proxy, and for other clusters under the same domain.
func (f Folder) caFile(served []Cluster) generatedFile {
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
	return newGeneratedFile(f.KnownHosts(), w.String())
}

// UpdateCAFile rewrites the CA file if a login has changed the CAs. ssh reads that file once the
// node has answered, so this spares the connection a race with the agent.
func (f Folder) UpdateCAFile(state State) error {
	file := f.caFile(state.Names().Served)
	if file.isCurrent() {
		return nil
	}
	unlock, err := f.lock()
	if err != nil {
		return err
	}
	defer unlock()
	return files.Replace(file.path, file.content, 0o600)
}
