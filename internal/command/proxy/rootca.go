package proxy

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"hwagent/internal/knownhosts"
	"hwagent/internal/sshconfig"
)

// trustRootCA writes a leaf's second known_hosts. A leaf's agentless nodes show a host
// certificate from the root's CA, which tsh's own file trusts only for the root's names.
// ssh reads both files once the host has answered.
func (c *connection) trustRootCA(root string) error {
	path := c.folder.RootCAFile(c.Cluster.Name)
	if root == "" || root == c.Cluster.Name {
		if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	}
	teleports, err := os.ReadFile(filepath.Join(c.Cluster.Home, "known_hosts"))
	if err != nil {
		return err
	}
	// tsh writes: @cert-authority PROXY,CLUSTER,*.CLUSTER TYPE KEY type=host
	rootsHosts := []string{c.Cluster.ProxyHost(), root, "*." + root}
	want := ""
	for line := range strings.Lines(string(teleports)) {
		ca, ok := knownhosts.Parse(line)
		if !ok || ca.Marker != "cert-authority" || !slices.Equal(ca.Hosts, rootsHosts) {
			continue
		}
		entry := "@cert-authority *." + strings.ToLower(c.Cluster.Name) + " " + ca.Type + " " + ca.Key + "\n"
		if !strings.Contains(want, entry) {
			want += entry
		}
	}
	if have, _ := os.ReadFile(path); string(have) == want {
		return nil
	}
	return sshconfig.Replace(path, want, 0o600)
}
