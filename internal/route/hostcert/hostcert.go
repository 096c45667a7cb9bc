// Package hostcert checks the host certificate of a Teleport node. Its only caller is
// route.VerifyHost, which ssh runs as `hwagent verify-host` once the node has presented its key.
//
// Check is the whole rule. The key must be a host certificate that is within its validity period,
// is not signed with SHA-1, and is signed by the cluster's CA or, for a leaf, by its root's CA. It must
// name the host, in any letter case; findPrincipal says which names count under which CA.
// The check uses no node list.
//
// ssh's own check cannot be used. It compares names in lower case, while Teleport keeps the
// capitals of a node's name, and some Teleport releases only certify the name without its cluster.
package hostcert

import (
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"

	"hwagent/internal/text"
)

// A Cluster has the CAs that may vouch for a cluster's nodes. Each CA is written as "TYPE BASE64".
type Cluster struct {
	Name string
	CAs  []string

	// Root and RootCAs are only set for a leaf. The root's CA certifies a leaf's agentless nodes.
	Root    string
	RootCAs []string
}

// Check returns the node's public key if presented is a valid host certificate for host.
// host is the node's name or ID, followed by the cluster's name.
func (c Cluster) Check(host string, presented ssh.PublicKey) (ssh.PublicKey, error) {
	cert, ok := presented.(*ssh.Certificate)
	if !ok {
		return nil, errors.New("it presented a plain key, not a certificate")
	}
	if cert.CertType != ssh.HostCert {
		return nil, errors.New("it presented a user certificate")
	}
	if format := cert.Signature.Format; format == ssh.KeyAlgoRSA || format == "ssh-dss" {
		return nil, errors.New("its certificate is signed with SHA-1")
	}
	principal, err := c.findPrincipal(host, cert)
	if err != nil {
		return nil, err
	}
	// CheckCert verifies the signature and the validity period.
	if err := new(ssh.CertChecker).CheckCert(principal, cert); err != nil {
		return nil, fmt.Errorf("its certificate is not valid: %s", text.Clean(strings.TrimPrefix(err.Error(), "ssh: ")))
	}
	return cert.Key, nil
}

// findPrincipal returns the name in the certificate that stands for host, given who signed it.
// Nodes choose their own names, so a name without the cluster only counts under the cluster's own CA.
func (c Cluster) findPrincipal(host string, cert *ssh.Certificate) (string, error) {
	find := func(name string) int {
		isName := func(principal string) bool { return strings.EqualFold(principal, name) }
		return slices.IndexFunc(cert.ValidPrincipals, isName)
	}
	found := find(host)
	signer := cert.SignatureKey.Type() + " " + base64.StdEncoding.EncodeToString(cert.SignatureKey.Marshal())
	switch {
	case slices.Contains(c.CAs, signer):
		bareName := strings.TrimSuffix(strings.ToLower(host), "."+strings.ToLower(c.Name))
		found = max(found, find(bareName)) // Either name will do. The index of a missing one is -1.
	case !slices.Contains(c.RootCAs, signer):
		return "", fmt.Errorf("its certificate is not signed by a CA that tsh knows for %s", c.Name)
	case find(host+"."+c.Root) >= 0:
		found = -1 // This is a node of the root that has named itself like a node of the leaf.
	}
	if found < 0 {
		return "", fmt.Errorf("its certificate is for other names: %s", text.Clean(strings.Join(cert.ValidPrincipals, ", ")))
	}
	return cert.ValidPrincipals[found], nil
}
