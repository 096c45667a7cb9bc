package sshsetup

import (
	"fmt"
	"slices"
	"strings"

	"hwagent/internal/files"
	"hwagent/internal/teleport"
)

// caFile returns a known_hosts file that trusts each CA only for the names of its own cluster and its
// leaves. tsh's own file also trusts it for the proxy, and for other clusters under the same domain.
// paths.go lists who writes the file.
func (f Folder) caFile(served []teleport.Cluster) generatedFile {
	var w strings.Builder
	w.WriteString("# hwagent keeps this file up to date, from tsh's known_hosts.\n")
	homes := make(map[string]teleport.Authorities)
	for _, c := range served {
		if homes[c.Home] == nil {
			homes[c.Home] = teleport.ReadAuthorities(c.Home)
		}
		patterns := "*." + c.Name
		for _, other := range served {
			if strings.HasSuffix(strings.ToLower(other.Name), "."+strings.ToLower(c.Name)) {
				patterns += ",!*." + other.Name
			}
		}
		for _, key := range slices.Concat(c.HostCAsIn(homes[c.Home], c.Name), c.HostCAsIn(homes[c.Home], c.Root)) {
			fmt.Fprintln(&w, "@cert-authority", strings.ToLower(patterns), key)
		}
	}
	return newGeneratedFile(f.KnownHosts(), w.String())
}

// UpdateCAFile rewrites the CA file if a login has changed the CAs. The agent does that too, but may not be done
// by the time the node answers and ssh reads the file.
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
