//go:build linux

package testbed

import (
	"cmp"
	"crypto"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"math/big"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gravitational/teleport/api/utils/keypaths"
	"golang.org/x/crypto/ssh"

	"hwagent/test/internal/virtualkey"
)

// A Teleport simulates a root cluster and its leaves. It has their CAs, and a proxy on loopback.
type Teleport struct {
	Addr     string
	UserCA   ssh.Signer
	Logins   atomic.Int32 // how often the stand-in tsh has logged in
	Listings atomic.Int32 // how often it has listed nodes
	Users    Buffer       // the user of each dial to a node, one per line

	// Certify, if not nil, changes the principals in the host certificates of nodes that are started later.
	Certify func(principals []string) []string

	bed       *Bed
	slot      Slot
	login     Login
	hostCAs   map[string]ssh.Signer // by cluster
	tlsCA     tls.Certificate
	rotations atomic.Int64 // how often the user CA was rotated; used as the serial number of TLS certificates
	approval  atomic.Pointer[chan struct{}]
	roundTrip atomic.Int64

	mu    sync.Mutex
	nodes []node
	dials []string
}

// AddressFile returns the path of the file that tells the stand-in tsh where a proxy listens. It replaces DNS.
func AddressFile(home, proxy string) string { return filepath.Join(home, ".proxies", proxy) }

// StartTeleport starts the cluster that l names. A `tsh login` to it writes the login l for the key in s. It also puts
// the stand-in tsh into the Bed's PATH.
func (b *Bed) StartTeleport(s Slot, l Login, leaves ...string) *Teleport {
	b.Helper()
	t := &Teleport{UserCA: NewSSHSigner(), bed: b, slot: s, login: b.withDefaults(l), hostCAs: make(map[string]ssh.Signer)}
	for _, name := range append(leaves, t.login.Cluster) {
		t.hostCAs[name] = NewSSHSigner()
	}
	key := virtualkey.NewSigner(virtualkey.P256)
	ca := &x509.Certificate{Subject: pkix.Name{CommonName: t.login.Cluster}, IsCA: true, BasicConstraintsValid: true}
	t.tlsCA = tls.Certificate{Leaf: ca, PrivateKey: key}
	t.tlsCA.Leaf = t.issue(ca, key.Public(), 24*time.Hour)
	t.listen()
	b.Write(AddressFile(b.Path("home"), t.login.Proxy), []byte(t.Addr))
	if os.Symlink(b.Built(tsh), b.Path("bin/tsh")) == nil {
		b.PrependBinToPath()
	}
	return t
}

// PrependBinToPath puts the Bed's bin folder at the front of its PATH.
func (b *Bed) PrependBinToPath() {
	b.Env = append(b.Env, "PATH="+b.Path("bin")+":"+os.Getenv("PATH")+":/usr/sbin")
}

func (t *Teleport) issue(template *x509.Certificate, public crypto.PublicKey, valid time.Duration) *x509.Certificate {
	template.NotBefore = time.Now().Add(-24 * time.Hour)
	template.NotAfter = time.Now().Add(valid)
	der, err := x509.CreateCertificate(rand.Reader, template, t.tlsCA.Leaf, public, t.tlsCA.PrivateKey)
	t.bed.Check(err)
	cert, err := x509.ParseCertificate(der)
	t.bed.Check(err)
	return cert
}

func encode(cert *x509.Certificate) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Raw})
}

// Login writes the files that `tsh login` writes: one cluster's SSH certificate, the TLS certificate for the same key,
// and the CAs of the root and all its leaves. An empty cluster means the root, and a valid of 0 means 12 hours.
func (t *Teleport) Login(cluster string, valid time.Duration) Login {
	t.bed.Helper()
	return t.LoginAs(t.login.User, cluster, valid)
}

// LoginAs is like Login for another user, who becomes the profile's current user.
func (t *Teleport) LoginAs(user, cluster string, valid time.Duration) Login {
	b, l := t.bed, t.login
	b.Helper()
	l.User = user
	l.Cluster = cmp.Or(cluster, l.Cluster)
	l.Valid = cmp.Or(valid, 12*time.Hour)
	l.authority = t.UserCA
	known, _ := os.ReadFile(keypaths.KnownHostsPath(l.Home))
	for name, ca := range t.hostCAs {
		b.Write(keypaths.TLSCAsPathCluster(l.Home, l.Proxy, name), encode(t.tlsCA.Leaf))
		key := ssh.MarshalAuthorizedKey(ca.PublicKey())
		known = fmt.Appendf(known, "@cert-authority %s,%s,*.%[2]s %s type=host\n", l.Proxy, name, key[:len(key)-1])
	}
	b.Write(keypaths.KnownHostsPath(l.Home), known)
	b.Write(keypaths.TLSCertPath(l.Home, l.Proxy, l.User), encode(t.certificateOf(user, l.Valid)))
	l = b.Login(t.slot, l)
	keyFile, err := os.ReadFile(l.KeyPath)
	b.Check(err)
	b.Write(keypaths.UserTLSKeyPath(l.Home, l.Proxy, l.User), keyFile)
	return l
}

// UserCertificate returns a TLS certificate that the proxy accepts.
func (t *Teleport) UserCertificate(valid time.Duration) *x509.Certificate {
	return t.certificateOf(t.login.User, valid)
}

func (t *Teleport) certificateOf(user string, valid time.Duration) *x509.Certificate {
	template := &x509.Certificate{Subject: pkix.Name{CommonName: user}, SerialNumber: big.NewInt(t.rotations.Load())}
	return t.issue(template, t.slot.Public(), valid)
}

// RotateUserCA makes the proxy refuse all earlier logins, although they have not expired.
func (t *Teleport) RotateUserCA() { t.rotations.Add(1) }

// RequireApproval makes each login create an access request. tsh writes a first certificate, waits until approve is
// called, and then replaces the certificate.
func (t *Teleport) RequireApproval() (approve func()) {
	approved := make(chan struct{})
	t.approval.Store(&approved)
	approve = sync.OnceFunc(func() { close(approved) })
	t.bed.Cleanup(approve)
	return approve
}

// Node starts an sshd with a host certificate, and registers it in the cluster under name and port. An empty cluster
// means the root.
func (t *Teleport) Node(cluster, name string, port int) *SSHD {
	t.bed.Helper()
	cluster = cmp.Or(cluster, t.login.Cluster)
	// A node on port 22 is agentless. The root's CA signs the certificates of such nodes, even in a leaf.
	hostCA := t.hostCAs[cluster]
	if port == 22 {
		hostCA = t.hostCAs[t.login.Cluster]
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	dir := fmt.Sprint("node", len(t.nodes), ".", cluster, ".", t.login.Proxy)
	id := nodeID(len(t.nodes))
	principals := []string{id + "." + cluster, id, name + "." + cluster, name} // Teleport keeps their case.
	if t.Certify != nil {
		principals = t.Certify(principals)
	}
	server := t.bed.startSSHD(name+"."+cluster, dir, t.UserCA, hostCA, principals...)
	t.nodes = append(t.nodes, node{cluster, name, id, port, server, nil})
	return server
}

// OfflineNodes registers nodes that have no server in the root cluster.
func (t *Teleport) OfflineNodes(names ...string) {
	for _, name := range names {
		t.LabelledNode("", name, nil)
	}
}

// LabelledNode registers a node that has labels but no server. An empty cluster means the root.
func (t *Teleport) LabelledNode(cluster, name string, labels map[string]string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.nodes = append(t.nodes, node{cluster: cmp.Or(cluster, t.login.Cluster), name: name, id: nodeID(len(t.nodes)), labels: labels})
}

func nodeID(number int) string { return fmt.Sprintf("0000abcd-0000-4000-8000-%012d", number) }

// RemoveNodes removes all nodes called name from their clusters.
func (t *Teleport) RemoveNodes(name string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := range t.nodes {
		if t.nodes[i].name == name {
			t.nodes[i].cluster = "" // It stays in the slice, so that no later node gets its ID.
		}
	}
}

// HostCA returns the key that certifies a cluster's nodes.
func (t *Teleport) HostCA(cluster string) ssh.Signer { return t.hostCAs[cluster] }

// PlainSSHD starts a server outside the cluster that trusts its user CA.
func (t *Teleport) PlainSSHD(name string) *SSHD { return t.bed.startSSHD(name, name, t.UserCA, nil) }
