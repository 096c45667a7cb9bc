//go:build linux

package e2e

import (
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"

	"hwagent/internal/openssh/wire"
	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

const includeLine = "Include hwagent.conf"

// withSSHConfig returns a world with a card, a cluster that has the leaf "edge", a running agent and the installed
// Include line. There is no login yet. ssh learns of the agent only through the Include.
func withSSHConfig(t *testing.T, key virtualkey.Key, ttl time.Duration) (*world, *testbed.Teleport) {
	t.Helper()
	w := newWorld(t).withCard(virtualkey.Config{})
	w.key = w.NewKey(w.card, 0x9e, key)
	cluster := w.StartTeleport(w.key, testbed.Login{TTL: ttl}, "edge")
	w.Env = append(w.Env, "SSH_AUTH_SOCK=")
	w.Write(w.sshConfig(), []byte("Host *\n  IdentitiesOnly yes\n"+w.batchSettings()))
	w.serve().Run("hwagent", "ssh-config", "--install")
	return w, cluster
}

// batchSettings returns settings that keep ssh from prompting, and from reading the files of whoever runs the tests.
func (w *world) batchSettings() string {
	return "  IdentityFile none\n  BatchMode yes\n  KexAlgorithms curve25519-sha256\n  GlobalKnownHostsFile /dev/null\n" +
		"  UserKnownHostsFile " + w.Path("home/.ssh/known_hosts") + "\n"
}

func (w *world) addToConfig(lines string) {
	w.Write(w.sshConfig(), []byte(w.read(w.sshConfig())+lines))
}

// awaitRoute waits until ssh would reach host through `hwagent proxy`, and the agent has read each login's profile. tsh
// writes the profile last, and only the profile has the proxy's port.
func (w *world) awaitRoute(host string) {
	w.t.Helper()
	withoutPort := regexp.MustCompile(`"proxy":"[^:"]*"`)
	w.Eventually(host+" goes through Teleport", func() bool { return w.isRouted(host) && !withoutPort.MatchString(w.generatedConfig()) })
}

// isRouted reports whether ssh with args would connect through `hwagent proxy`.
func (w *world) isRouted(args ...string) bool {
	w.t.Helper()
	return strings.Contains(w.ssh(append([]string{"-G"}, args...)...), " proxy -- %h %p\n")
}

// sshConfig returns the path of the user's SSH configuration. Tests must pass it with -F, because ssh ignores $HOME.
func (w *world) sshConfig() string { return w.Path("home/.ssh/config") }

// awaitCluster waits until hwagent.conf lists a cluster, with its proxy's port.
func (w *world) awaitCluster(name string) {
	w.t.Helper()
	line := regexp.MustCompile(`# cluster {"name":"` + regexp.QuoteMeta(name) + `".*"proxy":"[^"]*:443"`)
	w.Eventually("hwagent.conf lists the cluster "+name, func() bool {
		content, _ := os.ReadFile(w.Path("home/.ssh/hwagent.conf"))
		return line.Match(content) && strings.Contains(string(content), "\nInclude ")
	})
}

// ssh runs ssh with the user's configuration, and returns its output. It must succeed.
func (w *world) ssh(args ...string) string {
	w.t.Helper()
	return w.Run("ssh", append([]string{"-F", w.sshConfig()}, args...)...)
}

func TestEverySSHWorksTheFirstTime(t *testing.T) {
	w, cluster := withSSHConfig(t, virtualkey.Key{}, ttl)
	cluster.Node("", "node", 3022)
	cluster.Node("edge", "node", 3022)
	cluster.Node("", "agentless", 22)
	teleport := cluster.Node("", "both", 3022)
	openssh := cluster.Node("", "both", 22)
	w.TshLogin()
	w.awaitCluster("edge")
	w.Run("hwagent", "doctor")

	// Use a minimal PATH, as cron does.
	w.Env = append(w.Env, "PATH=/usr/bin:/bin")
	for _, host := range []string{"node.example.com", "node.edge", "agentless.example.com"} {
		equal(t, "the output", w.ssh(host, "echo in"), "in\n")
	}
	w.ssh("-p", "22", "both.example.com", "true")
	w.Has(openssh.Log.String(), "Accepted")
	w.Lacks(teleport.Log.String(), "Accepted")
	w.ssh("-p", "3022", "both.example.com", "true")
	equal(t, "dials", cluster.Dials(), "example.com node:0\nedge node:0\nexample.com agentless:0\nexample.com both:22\nexample.com both:3022")
	w.prompts(1)

	// The agent restores hwagent.conf, adds a second cluster to it, and finds a tsh that has moved.
	w.Check(os.Remove(w.Path("home/.ssh/hwagent.conf")))
	w.awaitCluster("edge")
	w.Check(os.MkdirAll(w.Path("home/bin"), 0o700))
	w.Check(os.Rename(w.Path("bin/tsh"), w.Path("home/bin/tsh")))
	second := w.addClusters(1)[0]
	w.Check(os.RemoveAll(w.Path("bin/tsh")))
	second.Node("", "node", 3022)
	w.awaitCluster("c1")
	w.Eventually("tsh is found again", func() bool { return strings.Contains(w.generatedConfig(), w.Path("home/bin/tsh")) })
	w.ssh("node.c1", "true")
}

// socketWithoutBinds returns a socket that leads to the agent, but drops session binds, as if ssh were older than 8.9.
func (w *world) socketWithoutBinds() string {
	l, err := net.Listen("unix", w.Path("no-binds"))
	w.Check(err)
	w.Cleanup(func() { l.Close() })
	agent := w.Dial(w.SSHSocket)
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			for message, err := wire.Read(conn, wire.MaxMessage, nil); err == nil; message, err = wire.Read(conn, wire.MaxMessage, nil) {
				answer := []byte{wire.Failure}
				if message[0] != wire.Extension {
					answer, _ = wire.Call(agent, message, wire.MaxMessage)
				}
				_ = wire.Write(conn, answer)
			}
			conn.Close()
		}
	}()
	return w.Path("no-binds")
}

func TestProxyPortIsAddedWhenProfileIsWritten(t *testing.T) {
	w, _ := withSSHConfig(t, virtualkey.Key{}, ttl)
	elsewhere := w.Path("elsewhere")
	w.Login(w.key, testbed.Login{Home: elsewhere})
	moveHome := func(name string) {
		w.Check(os.Rename(filepath.Join(elsewhere, name), filepath.Join(w.TshHome, name)))
	}
	w.Check(os.MkdirAll(w.TshHome, 0o700))
	moveHome("keys")
	w.Eventually("hwagent.conf names the proxy without its port", func() bool {
		return strings.Contains(w.generatedConfig(), `"proxy":"proxy.example.com"`)
	})
	time.Sleep(300 * time.Millisecond) // The agent wakes up once more for its own write, which would hide a missing watch.
	moveHome("proxy.example.com.yaml")
	w.awaitRoute("node.example.com")
}

func TestSSHWithoutSessionBindOffersRightCertificateFirst(t *testing.T) {
	w, _ := withSSHConfig(t, virtualkey.Key{}, ttl)
	w.addClusters(9)[6].Node("", "node", 3022)
	w.awaitCluster("c9")
	equal(t, "offers", strings.Count(w.ssh("-v", "-o", "IdentityAgent="+w.socketWithoutBinds(), "node.c7", "true"), "Offering public key"), 1)
}

func TestOneLoginIsOnePromptWithTTLZero(t *testing.T) {
	w, cluster := withSSHConfig(t, virtualkey.Key{}, 0)
	cluster.Node("", "node", 3022)
	cluster.Login("", 0)
	w.awaitCluster("edge")
	w.ssh("node.example.com", "true")
	w.prompts(1)
	w.Has(w.User.Dialogs()[0].Text, "For: SSH login to node.example.com", "will not be cached")
	w.awaitLog("msg=signed endpoint=grpc", 3) // the warm-up, and two handshakes
	w.awaitLog("msg=signed endpoint=ssh", 1)
	w.awaitLoggedOut()
}

// ansible starts 20 nodes, and returns an Ansible command that connects to all of them at once.
func (w *world) ansible(cluster *testbed.Teleport) *exec.Cmd {
	hosts := ""
	for i := range 20 {
		hosts += cluster.Node("", fmt.Sprint("node", i), 3022).Name + ","
	}
	cmd := w.Command("ansible", "all", "--inventory", hosts, "--forks", "20", "--timeout", "60", "--module-name", "raw", "--args", "true")
	cmd.Env = append(cmd.Env, "ANSIBLE_SSH_ARGS=-F "+w.sshConfig(), "PYTHONPATH="+os.Getenv("HWAGENT_TEST_PYTHONPATH"))
	return cmd
}

func TestAnsibleOver20Hosts(t *testing.T) {
	for _, ttl := range []time.Duration{ttl, 0} {
		t.Run(ttl.String(), func(t *testing.T) {
			w, cluster := withSSHConfig(t, virtualkey.Key{}, ttl)
			cluster.Login("", 0)
			w.awaitCluster("edge")
			start := time.Now()
			run := w.Start(w.ansible(cluster))
			equal(t, "exit status", run.Status(), 0)
			equal(t, "hosts reached", strings.Count(run.Output.String(), "CHANGED | rc=0"), 20)
			if ttl > 0 {
				w.prompts(1)
			} else {
				w.promptsInGrace(1, start)
			}
		})
	}
}

func TestSpecialCharactersInGeneratedConfig(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	home := w.Path(`tsh hôme 100% "x" it's`)
	sock := w.Path("run/a b%c.sock")
	cluster := w.StartTeleport(w.key, testbed.Login{Home: home, User: `zoë o'neil $(touch pwned) \ !x "q"@example.com`, TTL: ttl})
	cluster.Login("", 0)
	server := cluster.Node("", "node", 3022)
	w.Login(w.key, testbed.Login{Home: home, Proxy: "leaf.test", Cluster: "leaf.example.com", NotCurrent: true})
	for i, name := range []string{"*", "x\n ProxyCommand touch pwned", "a b", "-oFoo", "$(touch pwned)"} {
		w.Login(w.key, testbed.Login{Home: home, Proxy: fmt.Sprint("bad", i), Cluster: name, NotCurrent: true})
	}
	w.Login(w.key, testbed.Login{Home: home, Proxy: "var.test", Cluster: "var", User: "${HOME}", NotCurrent: true})
	w.serve("--tsh-home", home, "--ssh-socket", sock)
	tsh := w.Path("bin/my tools/tsh")
	w.Check(os.MkdirAll(filepath.Dir(tsh), 0o700))
	w.Check(os.Rename(w.Path("bin/tsh"), tsh))

	cmd := w.Command("hwagent", "ssh-config", "--tsh-home", home, "--ssh-socket", sock, "--tsh", tsh)
	var config testbed.Buffer
	cmd.Stdout = &config
	p := w.Start(cmd)
	equal(t, "exit status", p.Status(), 0)
	equal(t, "skipped", strings.Count(p.Output.String(), "skipping cluster"), 6)
	w.Write(w.sshConfig(), []byte(config.String()+w.batchSettings()))

	resolved := w.ssh("-G", "db.leaf.example.com")
	w.Has(resolved, "--cluster=leaf.example.com")
	for _, host := range []string{"github.com", "proxy.example.com"} {
		resolved := w.ssh("-G", host)
		w.Lacks(resolved, "proxycommand", "identityagent")
		w.Has(resolved, "batchmode yes")
	}
	for _, shell := range []string{"sh", "bash", "zsh", "fish", "tcsh"} {
		w.Env = append(w.Env, "SHELL="+w.Tool(shell))
		equal(t, "keys offered", strings.Count(w.ssh("-v", "node.example.com", "true"), "Offering public key"), 1)
	}
	w.Has(server.Log.String(), "ECDSA-CERT")
	equal(t, "a name was run as a command", exists(w.Path("pwned")), false)
}

func TestOtherProgramsReadTheConfiguration(t *testing.T) {
	w, cluster := withSSHConfig(t, virtualkey.Key{}, ttl)
	// Older AsyncSSH cannot offer an agent's certificate.
	w.Write(cluster.Node("", "node", 3022).Authorized, ssh.MarshalAuthorizedKey(w.key.SSH()))
	cluster.Login("", 0)
	w.awaitCluster("edge")
	w.Run("git", "init", "-q", "repo")
	w.Run("git", "-c", "core.sshCommand=ssh -F "+w.sshConfig(), "clone", "-q", "node.example.com:"+w.Path("repo"), "clone")
	w.Run("scp", "-F", w.sshConfig(), w.sshConfig(), "node.example.com:"+w.Path("copy"))
	equal(t, "copied", exists(w.Path("copy")), true)

	w.Write(w.Path("printed"), []byte(w.Run("hwagent", "ssh-config"))) // AsyncSSH cannot ask `hwagent route`.

	// Paramiko, AsyncSSH and libssh each have their own parser.
	w.Write(w.sshConfig(), []byte(includeLine+"\nHost other\n  Port 2222\n"))
	w.Write(w.Path("home/.ssh/known_hosts"), append([]byte("git.example.com "), ssh.MarshalAuthorizedKey(w.key.SSH())...))
	w.Env = append(w.Env, "PYTHONPATH="+os.Getenv("HWAGENT_TEST_PYTHONPATH"))
	equal(t, "the parsers' results", w.Run("/usr/bin/python3", "-W", "ignore", "-c", `
import asyncio, asyncssh, ctypes, logging, paramiko, sys
config, generated, printed = sys.argv[1:]
print("paramiko", paramiko.SSHConfig.from_path(config).lookup("other")["port"], paramiko.SSHConfig.from_path(generated).lookup("node.edge")["proxycommand"].split()[1])

async def log_in():
    async with asyncssh.connect("node.example.com", config=[printed], known_hosts=None) as c:
        print((await c.run("echo asyncssh")).stdout, end="")
logging.disable() # what asyncio has to say about the end of tsh
asyncio.run(log_in())

libssh = ctypes.CDLL("libssh.so.4")
libssh.ssh_new.restype = ctypes.c_void_p
for host in b"other", b"git.example.com", b"node.edge":
    session, port = ctypes.c_void_p(libssh.ssh_new()), ctypes.c_uint()
    libssh.ssh_options_set(session, 0, host)
    libssh.ssh_options_set(session, 5, config.rpartition("/")[0].encode())
    failed, command = libssh.ssh_options_parse_config(session, config.encode()), ctypes.c_char_p(b"")
    libssh.ssh_options_get_port(session, ctypes.byref(port))
    libssh.ssh_options_get(session, 19, ctypes.byref(command))
    print("libssh", failed, port.value, b" proxy -- " in command.value)
`, w.sshConfig(), w.Path("home/.ssh/hwagent.conf"), w.Path("printed")), "paramiko 2222 proxy\nasyncssh\nlibssh 0 2222 False\nlibssh 0 22 False\nlibssh 0 22 True\n")
}

func TestIncludeLeavesTheUsersFileAsItWas(t *testing.T) {
	w := newWorld(t)
	w.StandinSystemctl()
	generated := w.Path("home/.ssh/hwagent.conf")
	target := w.Path("dotfiles/ssh")
	w.Check(os.Remove(w.Path("home/.ssh")))
	w.Has(w.Run("hwagent", "ssh-config", "--install"), "now starts with", "not running yet")
	equal(t, "a new file", w.read(w.sshConfig()), includeLine+"\n")
	equal(t, "modes", [3]fs.FileMode{w.permissions(w.Path("home/.ssh")), w.permissions(w.sshConfig()), w.permissions(generated)}, [3]fs.FileMode{0o700, 0o600, 0o600})
	w.Run("hwagent", "uninstall")
	equal(t, "anything is left", exists(w.sshConfig()) || exists(generated), false)

	w.Check(os.Symlink(target, w.sshConfig()))
	w.exits(1, "add this line at its top yourself: "+includeLine, "hwagent", "ssh-config", "--install")
	for before, after := range map[string]string{
		"":                              includeLine + "\n",
		"Host a\n  Port 1":              includeLine + "\nHost a\n  Port 1",
		"Host a\r\n  User zo\xeb\r\n":   includeLine + "\r\nHost a\r\n  User zo\xeb\r\n",
		"\ufeff# " + includeLine + "\n": "\ufeff" + includeLine + "\n# " + includeLine + "\n",
	} {
		w.Write(target, []byte(before))
		w.Check(os.Chmod(target, 0o644))
		for range 2 {
			w.Run("hwagent", "ssh-config", "--install")
			equal(t, "installed", w.read(target), after)
			equal(t, "backup", w.read(w.sshConfig()+".before-hwagent"), before)
		}
		w.Run("hwagent", "uninstall", "--dry-run")
		equal(t, "after a dry run", w.read(target), after)
		w.Run("hwagent", "uninstall")
		link, err := os.Readlink(w.sshConfig())
		w.Check(err)
		equal(t, "uninstalled", fmt.Sprint(w.read(target), link, w.permissions(target), exists(generated)), fmt.Sprint(before, target, fs.FileMode(0o644), false))
	}

	w.Write(target, []byte("Host a\n  include=~/.ssh/hwagent.conf # mine\n"))
	w.Run("hwagent", "ssh-config", "--install")
	equal(t, "moved to the top", w.read(target), includeLine+"\nHost a\n")
	w.Write(target, []byte("\xff\xfeH\x00"))
	w.exits(1, "UTF-16", "hwagent", "ssh-config", "--install")
	w.Write(target, []byte("Host a\n"))
	w.Check(os.Chmod(target, 0o444))
	w.Has(w.exits(1, "read-only", "hwagent", "ssh-config", "--install"), includeLine)
	equal(t, "the read-only file", w.read(target), "Host a\n")
	w.Run("hwagent", "ssh-config", "--uninstall")
	w.Write(generated, []byte("precious"))
	w.exits(1, "was not written by hwagent", "hwagent", "ssh-config", "--install")
	w.Run("hwagent", "ssh-config", "--uninstall")
	equal(t, "somebody else's file", w.read(generated), "precious")
}

func TestUsersRoutesAndPortsAreRespected(t *testing.T) {
	w, cluster := withSSHConfig(t, virtualkey.Key{}, ttl)
	w.Write(w.sshConfig(), []byte(w.read(w.sshConfig())+"Host db.example.com *.x\r\n ProxyJump bastion\r\nhost=git.example.com\n proxycommand none\n"+
		"Host old.example.com # agentless\n User root\n Port 22\nMatch user nobody\n ProxyJump other\n"))
	cluster.Login("", 0)
	w.awaitCluster("edge")
	w.Has(w.ssh("-G", "db.example.com"), "\nport 22\n", "proxyjump bastion")
	w.Lacks(w.ssh("-G", "git.example.com"), "proxycommand", "identityagent")
	w.Has(w.ssh("-G", "old.example.com"), "\nport 22\n", " proxy -- ")
	w.Has(w.ssh("-G", "node.example.com"), "\nport 22\n", " proxy -- ")
}

func TestAgentOnAnotherSocketLeavesConfigAlone(t *testing.T) {
	w, cluster := withSSHConfig(t, virtualkey.Key{}, ttl)
	w.agent.Kill()
	w.serve("--ssh-socket", w.Path("other.sock"))
	cluster.Login("", 0)
	time.Sleep(2500 * time.Millisecond)
	w.Lacks(w.generatedConfig(), "# cluster", "other.sock")
}
