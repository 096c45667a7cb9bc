//go:build linux

package e2e

import (
	"fmt"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// These tests install hwagent next to a user's existing SSH configuration, keys and agents.

// withValidLogin is like withExpiredLogin with the default key, but its login is valid.
func withValidLogin(t *testing.T) (*world, *testbed.Teleport) {
	t.Helper()
	w, cluster := withExpiredLogin(t, virtualkey.Key{})
	cluster.Login("", 0)
	return w, cluster
}

// startSSHAgent starts the user's own ssh-agent on socket, and adds a new key for each name.
func (w *world) startSSHAgent(socket string, names ...string) (keys []ssh.PublicKey) {
	w.OpenSSHAgent(w.Path(socket))
	for _, name := range names {
		keys = append(keys, w.keygen(name, "ed25519"))
		w.Run("env", "SSH_AUTH_SOCK="+w.Path(socket), "ssh-add", name)
	}
	return keys
}

// startDirectHost starts direct.example.com, which is not a node, and adds it to a hashed known_hosts.
func (w *world) startDirectHost() (server *testbed.SSHD, port string) {
	w.Resolve("direct.example.com")
	server = w.StartSSHD("direct")
	_, port, _ = net.SplitHostPort(server.Addr)
	w.addKnownHost("[direct.example.com]:"+port, server)
	return server, port
}

// addKnownHost adds the server's key to known_hosts under name, and hashes the file.
func (w *world) addKnownHost(name string, server *testbed.SSHD) {
	path := w.Path("home/.ssh/known_hosts")
	w.Write(path, fmt.Appendf([]byte(w.read(path)), "%s %s", name, ssh.MarshalAuthorizedKey(server.HostKey)))
	w.Run("ssh-keygen", "-H", "-f", path)
}

func TestUsersOwnAgentIsForwardedToNode(t *testing.T) {
	w, cluster := withValidLogin(t)
	cluster.Node("", "other", 3022)
	w.startSSHAgent("desktop.sock", "git-key")
	w.Env = append(w.Env, "SSH_AUTH_SOCK="+w.Path("desktop.sock"))
	const push = "ssh-add -l && ssh-add -T $HOME/../git-key.pub"
	w.Has(w.ssh("-A", "node.example.com", push), "git-key", "YubiKey")

	// A persistent control master has wiped its environment, so the agent cannot read SSH_AUTH_SOCK from it.
	master := []string{"-A", "-o", "ControlMaster=auto", "-o", "ControlPersist=30", "-o", "ControlPath=" + w.Path("master")}
	w.Cleanup(func() { _, _ = w.Try("ssh", append(master, "-F", "none", "-O", "exit", "node.example.com")...) })
	for range 2 {
		w.Has(w.ssh(append(master, "node.example.com", push)...), "git-key")
	}

	// The user's IdentityAgent takes precedence over SSH_AUTH_SOCK, as it does without hwagent.
	w.startSSHAgent("vault.sock", "vault-key")
	w.Env = append(w.Env, "VAULT="+w.Dir)
	w.addToConfig("Host node.*\n IdentityAgent ${VAULT}/vault.sock\n")
	listed := w.ssh("-A", "node.example.com", "ssh-add -l")
	w.Has(listed, "vault-key")
	w.Lacks(listed, "git-key")

	w.startSSHAgent("upstream.sock", "upstream-key")
	w.agent.Kill()
	w.serve("--upstream", "upstream.sock")
	w.Lacks(w.ssh("-A", "node.example.com", "ssh-add -l"), "upstream-key", "git-key")
	listed = w.ssh("-A", "other.example.com", "ssh-add -l")
	w.Has(listed, "git-key")
	w.Lacks(listed, "upstream-key", "vault-key")
}

// generatedConfig returns the content of hwagent.conf.
func (w *world) generatedConfig() string { return w.read(w.Path("home/.ssh/hwagent.conf")) }

func TestJumpHostUsesUsersOwnAgent(t *testing.T) {
	w, cluster := withValidLogin(t)
	jump := w.StartSSHD("jump")
	w.Write(jump.Authorized, ssh.MarshalAuthorizedKey(w.startSSHAgent("desktop.sock", "jump-key")[0]))
	w.Env = append(w.Env, "SSH_AUTH_SOCK="+w.Path("desktop.sock"))
	w.Write(w.sshConfig(), []byte(includeLine+"\n"+w.read(jump.Config)+"Host *\n"+w.batchSettings()))
	server, port := w.startDirectHost()
	w.Write(server.Authorized, []byte(w.read(jump.Authorized)))
	w.ssh("-J", "jump", "-p", port, "direct.example.com", "true")
	w.Has(jump.Log.String(), "Accepted publickey")
	w.prompts(0)
	equal(t, "dials", cluster.Dials(), "")
}

func TestAgentThatCallerCannotReachIsNotForwarded(t *testing.T) {
	w, _ := withValidLogin(t)
	_, status := w.Try("unshare", "--map-root-user", "--mount", "true")
	w.SkipWithout(status == 0, "a mount namespace")
	w.Check(os.Mkdir(w.Path("private"), 0o700))
	w.startSSHAgent("private/desktop.sock", "git-key")
	w.Env = append(w.Env, "SSH_AUTH_SOCK="+w.Path("private/desktop.sock"))
	// Root in this sandbox may not set its groups, which ssh does before it runs a KnownHostsCommand.
	useCAFile := " -o KnownHostsCommand=none -o GlobalKnownHostsFile=" + w.Path("home/.ssh/hwagent.d/ssh/known_hosts")
	sandboxed := func(setUp string) string {
		return w.Run("unshare", "--map-root-user", "--mount", "sh", "-c",
			setUp+" && ssh -F "+w.sshConfig()+useCAFile+" -A -l "+testbed.Account()+" node.example.com ssh-add -l")
	}
	w.Has(sandboxed("true"), "git-key")
	w.Lacks(sandboxed("mount -t tmpfs tmpfs private"), "git-key")

	// The same holds under the restrictions of hwagent's systemd unit.
	w.agent.Kill()
	w.agent = w.ServeCommand(w.Standin("without-openat2", w.Program, "serve", "--pinentry", w.Path("bin/pinentry")))
	w.Has(sandboxed("true"), "git-key")
	w.Lacks(sandboxed("mount -t tmpfs tmpfs private"), "git-key")
}

func TestDirectClientOfHwagentGetsNoOtherAgent(t *testing.T) {
	w, _ := withValidLogin(t)
	w.startSSHAgent("desktop.sock", "git-key")
	w.Env = append(w.Env, "SSH_AUTH_SOCK="+w.Path("desktop.sock"))
	const listAndRemoveAll = `
import socket, sys
s = socket.socket(socket.AF_UNIX)
s.connect(sys.argv[1])
for request in 11, 19:
    s.send(bytes([0, 0, 0, 1, request]))
    print(s.recv(65536))`
	answers := w.Run("/usr/bin/python3", "-c", listAndRemoveAll, w.SSHSocket)
	w.Has(answers, "YubiKey", `\x01\x06`)
	w.Lacks(answers, "git-key")
	w.Has(w.Run("ssh-add", "-l"), "git-key")
}

func TestHostInHashedKnownHostsIsReachedDirectly(t *testing.T) {
	w, cluster := withValidLogin(t)
	server, port := w.startDirectHost()
	w.Write(server.Authorized, ssh.MarshalAuthorizedKey(w.keygen("work", "ed25519")))
	// This server does not trust the cluster's CA. With IdentitiesOnly, the agent's many keys do not use up its tries.
	w.startSSHAgent("desktop.sock", "a", "b", "c", "d", "e", "f")
	w.Env = append(w.Env, "SSH_AUTH_SOCK="+w.Path("desktop.sock"))
	equal(t, "the output", w.ssh("-i", "work", "-p", port, "direct.example.com", "echo in"), "in\n")
	equal(t, "dials", cluster.Dials(), "")
	w.prompts(0)
}

func TestDirectHostKeepsWorkingWithAllOptions(t *testing.T) {
	w, cluster := withValidLogin(t)
	server, port := w.startDirectHost()
	key := w.keygen("work", "ed25519")
	knownHosts := w.Path("home/.ssh/known_hosts")
	w.Write(server.Authorized, ssh.MarshalAuthorizedKey(key))
	w.startSSHAgent("desktop.sock", "a", "b", "c", "d", "e")
	w.Env = append(w.Env, "SSH_AUTH_SOCK="+w.Path("desktop.sock"))
	reach := func(args ...string) string {
		t.Helper()
		return w.ssh(append(args, "-p", port, "direct.example.com", "echo $SSH_CLIENT")...)
	}
	w.Has(reach("-i", "work", "-b", "127.0.0.2"), "127.0.0.2 ")
	reach("-i", "work", "-o", "UserKnownHostsFile=/dev/null", "-o", "StrictHostKeyChecking=no")
	reach("-i", "work", "-o", "IdentitiesOnly=no") // The right key is the sixth that ssh tries.
	w.Run("env", "TMPDIR=/nowhere", "ssh", "-F", w.sshConfig(), "-i", "work", "-p", port, "direct.example.com", "true")
	w.Run("cp", "work", "aws.pem") // This key has no .pub file.
	reach("-i", "aws.pem")

	// ssh finds a certificate beside its key.
	w.Write(w.Path("vault-cert.pub"), ssh.MarshalAuthorizedKey(w.Certify(w.keygen("vault", "ed25519"), "vault", time.Hour)))
	reach("-i", "vault")
	w.Has(server.Log.String(), "ID vault")

	entry := "direct.example.com " + string(ssh.MarshalAuthorizedKey(server.HostKey))
	w.Write(knownHosts, []byte(entry)) // without the port
	reach("-i", "work", "-o", "UpdateHostKeys=no")
	w.Write(knownHosts, nil)
	w.addToConfig("KnownHostsCommand " + w.Script("directory", `echo "$1" `+strings.TrimPrefix(entry, "direct.example.com")) + " %H\n")
	reach("-i", "work")
	equal(t, "dials", cluster.Dials(), "")
	w.prompts(0)
}

func TestConditionalRouteIsUsedWhenItMatches(t *testing.T) {
	w, cluster := withValidLogin(t)
	server, port := w.startDirectHost()
	w.Write(server.Authorized, ssh.MarshalAuthorizedKey(w.keygen("work", "ed25519")))
	jump := w.StartSSHD("jump")
	w.Write(jump.Authorized, []byte(w.read(server.Authorized)))
	w.addToConfig(w.read(jump.Config) + " IdentityFile " + w.Path("work") + "\n" +
		"Match host direct.example.com originalhost direct.* exec \"test -e on-vpn\"\n ProxyJump jump\n" +
		"Match exec \"test -e at-home\"\n ProxyCommand " + w.Script("own-route", `echo "$@" >route; exit 1`) + " %h %p\n")
	w.Run("hwagent", "ssh-config", "--install")
	w.agent.Kill()

	w.Write(w.Path("on-vpn"), nil)
	w.ssh("-i", "work", "-p", port, "direct.example.com", "true")
	w.Has(jump.Log.String(), "Accepted")

	// A route that matches every host applies only to the hosts that the user already knows.
	w.Check(os.Rename(w.Path("on-vpn"), w.Path("at-home")))
	w.sshFails("", "-p", port, "direct.example.com", "true")
	equal(t, "the route's arguments", w.read(w.Path("route")), "direct.example.com "+port+"\n")
	equal(t, "dials", cluster.Dials(), "")
	w.serve().ssh("node.example.com", "true")
}

func TestAliasesAndUsersTshEntriesGetTheAgent(t *testing.T) {
	w, cluster := withValidLogin(t)
	cluster.Node("", "db", 3022)
	cluster.Node("", "d1", 3022)
	const own = "tsh proxy ssh --cluster=example.com %r@node:0"
	w.addToConfig("Host db\n HostName db.example.com\nHost d?\n HostName %h.example.com\n" +
		"Host mine\n ProxyCommand " + own + "\n HostKeyAlias node.example.com\n" +
		"Host *.lan.example.com\n ProxyJump bastion\nHost git.example.com\n HostName 203.0.113.7\n")
	w.Write(w.Path("home/.ssh/known_hosts"), []byte(w.read(w.TshHome+"/known_hosts")))
	w.Run("hwagent", "ssh-config", "--install")
	for _, host := range []string{"db", "d1", "mine"} {
		equal(t, host, w.ssh(host, "echo in"), "in\n")
	}
	w.Has(w.ssh("-G", "mine"), "proxycommand "+own)
}

func TestAgentNeverRunsSSH(t *testing.T) {
	w, _ := withValidLogin(t)
	w.Script("ssh", "touch "+w.Path("ran"))
	w.addToConfig("Match exec \"touch " + w.Path("ran") + "\"\nHost db\n HostName db.example.com\n")
	w.addClusters(1)
	w.awaitCluster("c1")
	w.Has(w.read(w.Path("home/.ssh/hwagent.d/ssh/match")), `,db"`)
	equal(t, "ssh has run", exists(w.Path("ran")), false)
}

func TestInstallAndDoctorRecognizeEveryInclude(t *testing.T) {
	for name, c := range map[string]struct{ config, uninstalled string }{
		"among others": {"Include a hwagent.conf  b\r\n", "Include a b\r\n"},
		"last":         {"Include a \"~/.ssh/hwagent.conf\"\n", "Include a \n"},
		"by wildcard":  {"# mine\nInclude *.conf\n", "# mine\nInclude *.conf\n"},
		"under Host *": {"Host *\n Include=hwagent.conf\n", "Host *\n"},
		"nested":       {"Include nested\n", ""},
	} {
		t.Run(name, func(t *testing.T) {
			w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
			w.StartTeleport(w.key, testbed.Login{TTL: ttl}).Login("", 0)
			w.Env = append(w.Env, "SSH_AUTH_SOCK=")
			w.Write(w.sshConfig(), []byte(c.config))
			w.Write(w.Path("home/.ssh/nested"), []byte("Include "+w.Path("home/.ssh/hwagent.conf")+"\n"))
			w.serve().Run("hwagent", "ssh-config", "--install")
			equal(t, "installed", w.read(w.sshConfig()), c.config)
			equal(t, "the report", w.Run("hwagent", "doctor"), "Nothing is broken.\n")
			if name == "nested" {
				w.exits(1, "nested yourself", "hwagent", "ssh-config", "--uninstall")
				return
			}
			w.Run("hwagent", "ssh-config", "--uninstall")
			equal(t, "uninstalled", w.read(w.sshConfig()), c.uninstalled)
			w.Lacks(w.ssh("-G", "node.example.com"), "proxycommand")
			w.exits(1, "[auth-sock-elsewhere]", "hwagent", "doctor")
		})
	}
}

func TestConfigBackupIsNotIncluded(t *testing.T) {
	w := newWorld(t)
	w.Write(w.sshConfig(), []byte("Include config.*\n"))
	w.Run("hwagent", "ssh-config", "--install")
	w.ssh("-G", "github.com")
	equal(t, "the backup", w.read(w.Path("home/.ssh/.config.before-hwagent")), "Include config.*\n")
}

func TestExtraTshHomeIsRemembered(t *testing.T) {
	w, _ := withValidLogin(t)
	other := w.Path("work-home")
	cluster := w.StartTeleport(w.key, testbed.Login{Home: other, Proxy: "work.test", Cluster: "work", TTL: ttl})
	cluster.Node("", "node", 3022)
	cluster.Login("", 0)
	w.Has(w.Run("hwagent", "ssh-config", "--install", "--tsh-home", other),
		"run: hwagent serve --pinentry=", "--tsh-home="+w.TshHome, "--tsh-home="+other)
	w.addClusters(1)
	w.awaitCluster("c1")
	w.Has(w.generatedConfig(), `"home":"`+other)
	w.agent.Kill()
	w.serve("--tsh-home", w.TshHome, "--tsh-home", other).ssh("node.work", "true")
}

func TestClientWithoutSessionBindReachesUsersKey(t *testing.T) {
	w, _ := withValidLogin(t)
	w.addClusters(9)
	server := w.StartSSHD("plain")
	w.Write(server.Authorized, ssh.MarshalAuthorizedKey(w.startSSHAgent("desktop.sock", "a", "b", "c", "d")[3]))
	w.agent.Kill()
	w.serve("--upstream", "desktop.sock")
	w.Run("ssh", server.Args("true", "-o", "IdentityAgent="+w.socketWithoutBinds())...)
}

func TestRecipeForAnotherClustersCertificate(t *testing.T) {
	w := running(t)
	var clusters []*testbed.Teleport
	var logins []testbed.Login
	for i, slot := range []byte{0x9a, 0x9c, 0x9d, 0x9e} {
		login := testbed.Login{Proxy: fmt.Sprint("proxy.c", i), Cluster: fmt.Sprint("c", i), TTL: ttl}
		clusters = append(clusters, w.StartTeleport(w.NewKey(w.card, slot, virtualkey.Key{}), login))
		logins = append(logins, clusters[i].Login("", 0))
	}
	w.addSoftwareKeys(2)
	for i, l := range logins {
		server := clusters[i].PlainSSHD(fmt.Sprint("plain", i))
		recipe := " IdentityFile " + l.KeyPath + "\n CertificateFile " + l.CertPath + "\n IdentitiesOnly yes\n"
		w.Write(server.Config, []byte(w.read(server.Config)+recipe))
		w.Run("ssh", server.Args("true")...)
	}
}

// scp and sftp both run `ssh -s`, unless scp is given -O.
func TestScpAndSftpAreRoutedLikeSSH(t *testing.T) {
	w, _ := withValidLogin(t)
	server, port := w.startDirectHost()
	w.Write(server.Authorized, ssh.MarshalAuthorizedKey(w.keygen("work", "ed25519")))
	bastion := w.StartSSHD("bastion")
	w.Write(bastion.Authorized, []byte(w.read(server.Authorized)))
	w.addToConfig("Host bastion direct.*\n IdentityFile " + w.Path("work") + "\n" + w.read(bastion.Config) + "Host * !bastion\n ProxyJump bastion\n")
	w.refreshNodeLists()
	w.Write(w.Path("batch"), []byte("@put work "+w.Path("copy")+"\n"))
	for _, host := range []string{"node.example.com:3022", "direct.example.com:" + port} {
		equal(t, "scp's output", w.Run("scp", "-F", w.sshConfig(), "work", "scp://"+host+"/"+w.Path("copy")), "")
		equal(t, "sftp's output", w.Run("sftp", "-F", w.sshConfig(), "-b", "batch", "sftp://"+host), "")
	}
	equal(t, "logins at the bastion", strings.Count(bastion.Log.String(), "Accepted publickey"), 2)
}
