package route

import (
	"encoding/base64"
	"fmt"

	"golang.org/x/crypto/ssh"

	"hwagent/internal/route/hostcert"
	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
	"hwagent/internal/text"
)

// VerifyHost does the work of `hwagent verify-host`, which is ssh's KnownHostsCommand for a node.
// host, name and encodedKey are ssh's tokens %h, %H and %K.
//
// If the key is a valid host certificate for host, VerifyHost returns a known_hosts line that makes
// ssh trust it under name. Otherwise it returns an error, and ssh disconnects. It returns neither
// if the host is in no cluster, or if ssh has no key to check yet.
//
// The package comment says how clients without KnownHostsCommand verify a node.
func VerifyHost(folder sshsetup.Folder, host, name, encodedKey string) (knownHostsLine string, err error) {
	state, _ := folder.State()
	cluster, ok := FindCluster(folder, state, state.Names().Served, host)
	if !ok || encodedKey == "NONE" { // ssh passes NONE before it has connected.
		return "", nil
	}
	key, err := checkHostKey(cluster, host, encodedKey)
	if err != nil {
		return "", fmt.Errorf("cannot verify the node %s: %w", text.Clean(host), err)
	}
	return fmt.Sprintf("%s %s", name, ssh.MarshalAuthorizedKey(key)), nil
}

// checkHostKey decodes the key that a node has presented, and checks it against the CAs that
// tsh's own known_hosts has for the cluster and for its root.
func checkHostKey(c teleport.Cluster, host, encodedKey string) (ssh.PublicKey, error) {
	blob, err := base64.StdEncoding.DecodeString(encodedKey)
	if err != nil {
		return nil, fmt.Errorf("its key is not in base64: %w", err)
	}
	presented, err := ssh.ParsePublicKey(blob)
	if err != nil {
		return nil, err
	}
	trusted := hostcert.Cluster{Name: c.Name, CAs: c.HostCAs(), Root: c.Root, RootCAs: c.RootCAs()}
	return trusted.Check(host, presented)
}
