//go:build linux

package e2e

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// These tests check the order in which ssh offers the agent's keys.

// addClusters logs in to n clusters, c1 to cn. The last is the current one.
func (w *world) addClusters(n int) (all []*testbed.Teleport) {
	for i := 1; i <= n; i++ {
		all = append(all, w.StartTeleport(w.key, testbed.Login{Proxy: fmt.Sprint("proxy.c", i), Cluster: fmt.Sprint("c", i), TTL: ttl}))
		all[i-1].Login("", 0)
	}
	return all
}

// addSoftwareKeys adds n new keys to the agent, named own0, own1 and so on.
func (w *world) addSoftwareKeys(n int) (keys []ssh.PublicKey) {
	for i := range n {
		name := fmt.Sprint("own", i)
		keys = append(keys, w.keygen(name, "ed25519"))
		w.Run("ssh-add", name)
	}
	return keys
}

// offeredKeys runs ssh with args, and returns the comments of the keys that it offered. A certificate's comment is
// shortened to its cluster's name.
func (w *world) offeredKeys(args []string) string {
	w.t.Helper()
	var comments []string
	for _, match := range regexp.MustCompile(`Offering public key: (.*) \S+ SHA256`).FindAllStringSubmatch(w.Run("ssh", append([]string{"-v"}, args...)...), -1) {
		comments = append(comments, match[1])
	}
	return strings.ReplaceAll(strings.Join(comments, ", "), listedKey+": alice@example.com on ", "")
}

func TestNodeIsOfferedItsClustersCertificateFirst(t *testing.T) {
	w := running(t)
	clusters := w.addClusters(8)
	w.addSoftwareKeys(7)
	equal(t, "offers", w.offeredKeys(clusters[5].Node("", "node", 3022).Args("true")), "c6")

	// The proxy has the same name as the root cluster, so that name is also in the leaves' known_hosts lines.
	tree := w.StartTeleport(w.key, testbed.Login{Proxy: "root.test", Cluster: "root.test", TTL: ttl}, "edge", "other")
	root := tree.Node("", "node", 3022)
	edge := tree.Node("edge", "node", 3022)
	tree.Login("", 0)
	tree.Login("other", 0)
	equal(t, "offers to a leaf", w.offeredKeys(edge.Args("true")), "root.test")
	tree.Login("edge", 0)
	equal(t, "offers to a leaf with a login of its own", w.offeredKeys(edge.Args("true")), "edge")
	equal(t, "offers to the root", w.offeredKeys(root.Args("true")), "root.test")
	w.prompts(1)
}

func TestOtherHostsAreOfferedUsersKeysFirst(t *testing.T) {
	w := running(t)
	for _, slot := range []byte{0x9a, 0x9c, 0x9d} {
		w.NewKey(w.card, slot, virtualkey.Key{})
	}
	trusting := w.addClusters(5)[4].PlainSSHD("trusting")
	outside := w.StartTeleport(w.key, testbed.Login{Proxy: "unknown.test"}).PlainSSHD("outside")

	w.Write(outside.Authorized, ssh.MarshalAuthorizedKey(w.keygen("file", "ed25519")))
	equal(t, "offers before a key file", w.offeredKeys(outside.Args("true", "-i", "file")),
		"c5, "+listedKey+", YubiKey 12345678 slot 9a, YubiKey 12345678 slot 9c, file")
	own := w.addSoftwareKeys(10)
	w.Write(outside.Authorized, ssh.MarshalAuthorizedKey(own[1]))
	equal(t, "offers to a host that accepts one of the user's keys", w.offeredKeys(outside.Args("true")), "own0, own1")
	w.prompts(0)
	equal(t, "offers to a host that trusts the CA", w.offeredKeys(trusting.Args("true")), "own0, own1, own2, own3, own4, c5")
	w.Write(outside.Authorized, ssh.MarshalAuthorizedKey(w.key.SSH()))
	w.Write(w.Path("key.pub"), ssh.MarshalAuthorizedKey(w.key.SSH()))
	w.Run("ssh", outside.Args("true", "-o", "IdentitiesOnly=yes", "-i", "key.pub")...)
}

func TestOnlyValidHostCertificateSelectsCluster(t *testing.T) {
	w := running(t)
	ca := testbed.NewSSHSigner()
	host := testbed.NewSSHSigner()
	w.Login(w.key, testbed.Login{Proxy: "second.test", Cluster: "second", NotCurrent: true})
	w.Write(filepath.Join(w.TshHome, "known_hosts"), append([]byte("@cert-authority second.test,second,*.second "), ssh.MarshalAuthorizedKey(ca.PublicKey())...))
	for name, c := range map[string]struct {
		before, after func(*ssh.Certificate)
		ca            ssh.Signer
		forged        bool
	}{
		"valid":       {},
		"expired":     {before: func(c *ssh.Certificate) { c.ValidBefore = 1 }},
		"for a user":  {before: func(c *ssh.Certificate) { c.CertType = ssh.UserCert }},
		"altered":     {after: func(c *ssh.Certificate) { c.KeyId = "altered" }},
		"another CA":  {ca: testbed.NewSSHSigner()},
		"forged bind": {forged: true},
	} {
		cert := &ssh.Certificate{Key: host.PublicKey(), CertType: ssh.HostCert, ValidPrincipals: []string{"node.second"}, ValidBefore: ssh.CertTimeInfinity}
		if c.before != nil {
			c.before(cert)
		}
		w.Check(cert.SignCert(rand.Reader, cmp.Or(c.ca, ca)))
		if c.after != nil {
			c.after(cert)
		}
		signer, err := ssh.NewCertSigner(cert, host)
		w.Check(err)
		conn := w.Dial(w.SSHSocket)
		bind := newBind(signer, "session", false)
		if c.forged {
			bind = bytes.Replace(bind, []byte("\x07session"), []byte("\x07SESSION"), 1)
		}
		w.callAgent(conn, bind)
		keys, err := newClient(conn).List()
		w.Check(err)
		equal(t, name+": its cluster comes first", strings.HasSuffix(keys[0].Comment, " on second"), name == "valid")
	}
}

func TestSudoOverAForwardedAgent(t *testing.T) {
	w := running(t)
	module := testbed.Find("/lib/*/security/pam_ssh_agent_auth.so", "/usr/lib/*/security/pam_ssh_agent_auth.so")
	w.SkipWithout(module != "" && os.Geteuid() == 0, "root, and libpam-ssh-agent-auth (scripts/test installs it)")
	w.Write(w.Path("root"), ssh.MarshalAuthorizedKey(w.key.SSH()))
	// The module requires that only root can write to the folders above its key file, which is not true of /tmp. So it
	// gets the key by running `cat root` instead.
	w.Write(w.Path("pam.d/sudo"), []byte("auth required "+module+" authorized_keys_command=/bin/cat authorized_keys_command_user=root\n"))
	w.Write(w.Path("sudo.py"), []byte(`
import ctypes, sys
pam, handle, conversation = ctypes.CDLL("libpam.so.0", ctypes.RTLD_GLOBAL), ctypes.c_void_p(), (ctypes.c_void_p * 2)()
pam.pam_start_confdir(b"sudo", b"root", conversation, sys.argv[1].encode(), ctypes.byref(handle))
sys.exit(pam.pam_authenticate(handle, 0))
`))
	w.Run("ssh", w.StartSSHD("node1").Args("cd "+w.Dir+" && /usr/bin/python3 sudo.py pam.d", "-A")...)
	w.awaitLog("forwarded=true outcome=signed", 1)
}
