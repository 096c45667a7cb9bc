//go:build linux

package e2e

import (
	"crypto/rand"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// These tests check how ssh verifies a node.

// A hostCertCase describes how a certificate differs from a valid one for cam.edge, signed by the leaf's CA.
type hostCertCase struct {
	name       string
	signer     string // "root" or "stranger" instead of the leaf
	principals string
	change     func(*ssh.Certificate)
	revoked    string // "key" or "CA"
	plainKey   bool
	refusal    string // the expected error, or empty if ssh must log in
}

var hostCertCases = []hostCertCase{
	{name: "a good certificate"},
	{name: "capitals", principals: "Cam.Edge"},
	{name: "only the bare name", principals: "cam"},
	{name: "an agentless node", signer: "root", principals: "cam cam.example.com cam.edge"},
	{name: "a wrong CA", signer: "stranger", refusal: "not signed by a CA that tsh knows for edge"},
	{name: "a wrong name", principals: "other other.edge", refusal: "for other names: other, other.edge"},
	{name: "expired", change: func(c *ssh.Certificate) { c.ValidBefore = uint64(time.Now().Unix()) - 60 }, refusal: "has expired"},
	{name: "a user certificate", change: func(c *ssh.Certificate) { c.CertType = ssh.UserCert }, refusal: "a user certificate"},
	{name: "a revoked key", revoked: "key", refusal: "REVOKED HOST KEY"},
	{name: "a revoked CA", revoked: "CA", refusal: "REVOKED HOST KEY"},
	{name: "a plain key", plainKey: true, refusal: "a plain key"},
	{name: "a root node with the same name", signer: "root", principals: "cam cam.example.com", refusal: "for other names"},
	{name: "a root node named cam.edge", signer: "root", principals: "cam.edge cam.edge.example.com", refusal: "for other names"},
}

func TestHostCertificateVerification(t *testing.T) {
	withSystemAndNewSSH(t, func(t *testing.T, c *company) {
		node := c.cluster.Node("edge", "cam", 3022)
		signers := map[string]ssh.Signer{
			"": c.cluster.HostCA("edge"), "root": c.cluster.HostCA(testbed.Cluster), "stranger": testbed.NewSSHSigner(),
		}
		knownHosts := c.Path("home/.ssh/known_hosts")
		for _, test := range hostCertCases {
			cert := test.certificate(node.HostKey)
			c.Check(cert.SignCert(rand.Reader, signers[test.signer]))
			c.Write(node.Certificate, ssh.MarshalAuthorizedKey(cert))
			if test.plainKey {
				c.Write(node.Certificate, nil)
			}
			known := ""
			if key := map[string]ssh.PublicKey{"key": cert.Key, "CA": cert.SignatureKey}[test.revoked]; key != nil {
				known = "@revoked * " + string(ssh.MarshalAuthorizedKey(key))
			}
			c.Write(knownHosts, []byte(known))

			// With accept-new, ssh would accept and save any key that hwagent's check left undecided.
			output, _ := c.Try("ssh", "-F", c.sshConfig(), "-o", "StrictHostKeyChecking=accept-new", "cam.edge", "echo arr''ived")
			if test.refusal == "" {
				equal(t, test.name, output, "arrived\n")
			} else if !strings.Contains(output, test.refusal) || strings.Contains(output, "arrived") {
				t.Errorf("%s: want the refusal %q, got:\n%s", test.name, test.refusal, output)
			}
			equal(t, "known_hosts after "+test.name, c.read(knownHosts), known)
		}
	})
}

func (test hostCertCase) certificate(key ssh.PublicKey) *ssh.Certificate {
	cert := &ssh.Certificate{Key: key, CertType: ssh.HostCert, ValidPrincipals: []string{"cam", "cam.edge"}, ValidBefore: ssh.CertTimeInfinity}
	if test.principals != "" {
		cert.ValidPrincipals = strings.Fields(test.principals)
	}
	if test.change != nil {
		test.change(cert)
	}
	return cert
}

func TestMixedCaseNodeNeedsNoNodeList(t *testing.T) {
	w, cluster := withExpiredLogin(t, virtualkey.Key{Touch: virtualkey.TouchCached})
	cluster.Login("", 0)
	cluster.Node("", "Build-7", 3022)
	equal(t, "the output", w.ssh("Build-7.example.com", "echo in"), "in\n")
	equal(t, "listings", cluster.Listings.Load(), 0)
}

func TestRebuiltNodeIsVerifiedDespiteStaleList(t *testing.T) {
	w, cluster := withValidLogin(t)
	cluster.Node("", "Build-7", 3022)
	w.refreshNodeLists()
	cluster.RemoveNodes("Build-7")
	cluster.Node("", "Build-7", 3022)
	equal(t, "the output", w.ssh("Build-7.example.com", "echo in"), "in\n")
}

func TestLeafNodeAddsNothingToKnownHosts(t *testing.T) {
	w, cluster := withValidLogin(t)
	cluster.Node("edge", "git.corp.test", 3022)
	w.refreshNodeLists()
	equal(t, "the output", w.ssh("-o", "StrictHostKeyChecking=no", "-o", "UpdateHostKeys=yes", "git.corp.test.edge", "echo in"), "in\n")
	equal(t, "known_hosts exists", exists(w.Path("home/.ssh/known_hosts")), false)
}

// useOldSSH makes the world run OpenSSH 8.4 as its ssh.
func (w *world) useOldSSH() {
	w.t.Helper()
	folder := os.Getenv("HWAGENT_TEST_OLD_OPENSSH")
	w.SkipWithout(folder != "", "OpenSSH 8.4 (scripts/test unpacks it on Debian)")
	w.OtherSSH = folder + "/bin/ssh"
	w.Env = append(w.Env, "LD_LIBRARY_PATH="+folder+"/lib:"+os.Getenv("LD_LIBRARY_PATH"))
	w.Has(w.Run("ssh", "-V"), "OpenSSH_8.4")
}

func TestSSHWithoutKnownHostsCommandUsesCAFile(t *testing.T) {
	w, cluster := withValidLogin(t)
	w.useOldSSH()

	cluster.Node("edge", "agentless", 22)
	cluster.Certify = func([]string) []string { return []string{"another.example.com"} }
	cluster.Node("", "impostor", 3022)
	for _, host := range []string{"node.example.com", "agentless.edge"} {
		equal(t, host, w.ssh(host, "echo in"), "in\n")
	}
	w.sshFails("Host key verification failed", "impostor.example.com", "true")
	equal(t, "another host", w.ssh("-TG", "github.com"), w.Run("ssh", "-F", w.sshConfig()+".before-hwagent", "-TG", "github.com"))
}

func TestNetSSHStillRefusesAChangedKey(t *testing.T) {
	c := newCompany(t)
	c.Need(testbed.Find("/usr/share/doc/ruby-net-ssh") != "", "ruby-net-ssh")
	c.Write(c.Path("global"), append([]byte("[git.example.com]:"+c.port+" "), ssh.MarshalAuthorizedKey(testbed.NewSSHSigner().PublicKey())...))
	c.Write(c.sshConfig(), []byte(includeLine+"\nGlobalKnownHostsFile "+c.Path("global")+"\nUserKnownHostsFile "+c.Path("ruby_known_hosts")+"\n"))
	c.Run("hwagent", "ssh-config", "--install")
	const script = `
require "net/ssh"
config, port = ARGV
p Net::SSH::Config.for("git.example.com", [config]).key?(:proxy)
Net::SSH.start("git.example.com", "nobody", config: config, port: port.to_i, non_interactive: true, verify_host_key: :accept_new)`
	c.Has(c.exits(1, "HostKeyMismatch", "ruby", "-e", script, c.sshConfig(), c.port), "false\n")
}
