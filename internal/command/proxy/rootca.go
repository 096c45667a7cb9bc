package proxy

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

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
	want := ""
	for line := range strings.Lines(string(teleports)) {
		// tsh writes: @cert-authority PROXY,CLUSTER,*.CLUSTER TYPE KEY type=host
		fields := strings.Fields(line)
		if len(fields) < 4 || fields[0] != "@cert-authority" || fields[1] != c.Cluster.ProxyHost()+","+root+",*."+root {
			continue
		}
		entry := "@cert-authority *." + strings.ToLower(c.Cluster.Name) + " " + fields[2] + " " + fields[3] + "\n"
		if !strings.Contains(want, entry) {
			want += entry
		}
	}
	if have, _ := os.ReadFile(path); string(have) == want {
		return nil
	}
	return sshconfig.Replace(path, want, 0o600)
}
