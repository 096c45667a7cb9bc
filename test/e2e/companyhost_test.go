//go:build linux

package e2e

import (
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"

	"hwagent/test/internal/testbed"
)

// These tests have a company host, git.example.com, which is not a node although its name is under the cluster's
// domain.

// A company is a world with that host, which accepts the key "work". Its name resolves, and is not in known_hosts.
type company struct {
	*world
	cluster *testbed.Teleport
	git     *testbed.SSHD
	port    string
}

func newCompany(t *testing.T) *company {
	t.Helper()
	w, cluster := withValidLogin(t)
	c := &company{world: w, cluster: cluster, git: w.StartSSHD("git")}
	_, c.port, _ = net.SplitHostPort(c.git.Addr)
	w.Write(c.git.Authorized, ssh.MarshalAuthorizedKey(w.keygen("work", "ed25519")))
	w.Resolve("git.example.com")
	return c
}

// gitHostArgs returns ssh's arguments to log in to the company host, list the forwarded keys and print "in".
func (c *company) gitHostArgs(args ...string) []string {
	return slices.Concat([]string{"-i", "work", "-p", c.port}, args, []string{"git.example.com", "ssh-add -l; echo in"})
}

// pinHostKey writes a known_hosts file that has key for the company host.
func (c *company) pinHostKey(path string, key ssh.PublicKey) {
	c.Write(c.Path(path), append([]byte("git.example.com,[git.example.com]:"+c.port+" "), ssh.MarshalAuthorizedKey(key)...))
}

// prependToConfig inserts lines into the user's SSH configuration, right below hwagent's Include.
func (c *company) prependToConfig(lines string) {
	c.Write(c.sshConfig(), []byte(includeLine+"\n"+lines+c.read(c.sshConfig())[len(includeLine):]))
}

func TestPinnedKeyStillRefusesImpostor(t *testing.T) {
	c := newCompany(t)
	c.pinHostKey("global", testbed.NewSSHSigner().PublicKey())
	for _, heading := range []string{"Match host git.* exec true", "Host *"} {
		usual := c.read(c.sshConfig())
		c.prependToConfig(heading + "\n GlobalKnownHostsFile " + c.Path("global") + "\n")
		c.sshFails("IDENTIFICATION HAS CHANGED", c.gitHostArgs("-o", "StrictHostKeyChecking=accept-new")...)
		c.Write(c.sshConfig(), []byte(usual))
	}
}

func TestCompanyHostKeepsItsForwardedKeys(t *testing.T) {
	c := newCompany(t)
	c.pinHostKey("home/.ssh/known_hosts", c.git.HostKey)
	c.startSSHAgent("big.sock", "big-key")
	c.startSSHAgent("small.sock", "small-key")
	c.Env = append(c.Env, "SSH_AUTH_SOCK="+c.Path("big.sock"))
	c.prependToConfig("Host git.example.com\n IdentityAgent " + c.Path("small.sock") + "\n")
	equal(t, "keys forwarded", strings.Count(c.ssh(c.gitHostArgs("-A")...), "SHA256"), 1)
	c.prependToConfig("Host git.example.com\n IdentityAgent none\n")
	equal(t, "keys forwarded", strings.Count(c.ssh(c.gitHostArgs("-A")...), "SHA256"), 0)
}

func TestCompanyHostWorksWithoutHwagent(t *testing.T) {
	c := newCompany(t)
	c.pinHostKey("home/.ssh/known_hosts", c.git.HostKey)
	c.cluster.Login("", -time.Hour)
	c.Check(c.agent.Process.Signal(syscall.SIGSTOP))
	output := c.sshFails("Connection refused", "-p", "1", "git.example.com", "true") // as if the host were down
	c.Lacks(output, "hwagent", "tsh")
	c.Has(c.ssh(c.gitHostArgs()...), "in\n")

	c.agent.Kill()
	c.Run("cp", c.Program, "copy")
	c.Run(c.Path("copy"), "ssh-config", "--install")
	c.Check(os.Remove(c.Path("copy")))
	c.Lacks(c.ssh(c.gitHostArgs()...), "copy")
}

func TestNameOutsideFilterStartsNoProcess(t *testing.T) {
	c := newCompany(t)
	c.Lacks(c.ssh("-vG", "github.com"), "Executing command")
	c.Has(c.ssh("-vG", "git.example.com"), "Executing command")
}

func TestUsersMatchExecRunsThreeTimesForNode(t *testing.T) {
	w, _ := withValidLogin(t)
	w.addToConfig("Match exec \"echo >>runs\"\n SendEnv LANG\n")
	for range 2 {
		w.Write(w.Path("runs"), nil)
		w.ssh("node.example.com", "true")
		equal(t, "runs by ssh, route and proxy", len(w.read(w.Path("runs"))), 3)
	}
}

func TestHostWithOwnIdentityFileStaysDirect(t *testing.T) {
	c := newCompany(t)
	c.prependToConfig("Host git.example.com\n IdentityFile " + c.Path("work") + "\n UserKnownHostsFile /dev/null\n StrictHostKeyChecking no\n")
	c.Has(c.ssh("-p", c.port, "git.example.com", "echo in"), "in\n")
	c.prompts(0)
}

func TestNodeListIsRefreshedWithoutPrompt(t *testing.T) {
	c := newCompany(t)
	list := c.Path("home/.ssh/hwagent.d/nodes/proxy.example.com/example.com/list")
	c.cluster.OfflineNodes("a b\nc")
	c.ssh("node.example.com", "true")
	c.Eventually("there is a list", func() bool { return exists(list) })
	equal(t, "its lines", strings.Count(c.read(list), "\n"), 2)
	c.Has(c.read(list), "node\t")
	c.Eventually("the leaf has one too", func() bool { return exists(c.Path("home/.ssh/hwagent.d/nodes/proxy.example.com/edge/list")) })
	c.prompts(1)
}

func TestNodesAreReachedDespiteUsersSettings(t *testing.T) {
	for name, c := range map[string]struct{ lines, host string }{
		"CanonicalDomains": {"CanonicalizeHostname yes\nCanonicalDomains example.com\n", "node"},
		"ProxyUseFdpass":   {"ProxyUseFdpass yes\n", "node.example.com"},
		"tsh resolve": {
			"Match exec \"test %h = short\"\n ProxyCommand tsh proxy ssh node:0\n HostKeyAlias node.example.com\n" +
				" UserKnownHostsFile ${HOME}/.tsh/known_hosts\n", "short",
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newCompany(t)
			w.Resolve("node.example.com")
			w.prependToConfig(c.lines)
			w.Run("hwagent", "ssh-config", "--install")
			equal(t, "the output", w.ssh(c.host, "echo in"), "in\n")
		})
	}
}

func TestDoctorNamesEachSettingThatBlocksNodes(t *testing.T) {
	c := newCompany(t)
	plain := c.read(c.sshConfig())
	for _, line := range []string{
		"HostKeyAlgorithms ssh-ed25519,rsa-sha2-512", "PubkeyAcceptedAlgorithms ssh-ed25519",
		"PubkeyAuthentication no", "PreferredAuthentications password",
		"HostKeyAlgorithms rsa-sha2-512-cert-v01@openssh.com", "Ciphers aes256-cbc",
	} {
		c.Write(c.sshConfig(), []byte(plain+line+"\n"))
		c.sshFails("", "node.example.com", "true")
		report, codes := c.doctorHost(1, "node.example.com")
		equal(t, line, codes, "ssh-setting-shuts-out")
		c.Has(c.Run("hwagent", "doctor"), "your "+strings.Fields(line)[0]+" excludes")

		_, fix, _ := strings.Cut(report.Findings[0].Fix, ": ")
		c.prependToConfig(strings.Replace(fix, ", and below it: ", "\n", 1) + "\n")
		c.doctorHost(0, "node.example.com")
		c.ssh("node.example.com", "true")
	}
	// Under an Ed25519 CA, a node may have an ECDSA key.
	c.Write(c.sshConfig(), []byte(plain+"HostKeyAlgorithms ecdsa-sha2-nistp256-cert-v01@openssh.com\n"))
	c.doctorHost(0, "node.example.com")
	// The test's node is OpenSSH, which supports this key exchange. Teleport's own nodes do not.
	c.prependToConfig("KexAlgorithms sntrup761x25519-sha512@openssh.com\n")
	c.Has(c.Run("hwagent", "doctor"), "your KexAlgorithms excludes")
}

func TestTwoAgentsSharingAHomeDoNotKeepRewritingConfig(t *testing.T) {
	c := newCompany(t)
	// The other machine has a socket of the same name, and another temp folder.
	c.Check(os.Mkdir(c.Path("other-tmp"), 0o700))
	_, status := c.Try("unshare", "--map-root-user", "--mount", "true")
	c.SkipWithout(status == 0, "a mount namespace")
	c.ServeCommand(c.Command("unshare", "--map-root-user", "--mount", "sh", "-c",
		"mount -t tmpfs tmpfs run && TMPDIR=$PWD/other-tmp exec "+c.Program+" serve"))
	c.Eventually("the other agent has written", func() bool { return strings.Contains(c.generatedConfig(), "other-tmp") })
	written := func() time.Time {
		info, err := os.Stat(c.Path("home/.ssh/hwagent.conf"))
		c.Check(err)
		return info.ModTime()
	}
	time.Sleep(time.Second)
	before := written()
	time.Sleep(2 * time.Second)
	equal(t, "when the file was written", written(), before)
	c.ssh("node.example.com", "true")
	c.prompts(1) // The prompt came from this machine's agent.
}

// An older agent keeps its release's configuration in place, which now runs the new program.
func TestOldGeneratedConfigLeavesCompanyHostAlone(t *testing.T) {
	c := newCompany(t)
	c.agent.Kill()
	c.installReleasedFiles("bfa7d87")
	c.pinHostKey("home/.ssh/known_hosts", c.git.HostKey)
	c.Has(c.ssh(c.gitHostArgs()...), "in\n")
	c.Lacks(c.ssh("-G", "git.example.com"), "proxycommand")
	c.Has(c.generatedConfig(), `"name":"old"`, "my tools")
}
