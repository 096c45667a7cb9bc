//go:build linux

package e2e

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/crypto/ssh"

	"hwagent/internal/openssh/wire"
	"hwagent/internal/route/intent"
	"hwagent/test/internal/testbed"
)

// These tests check which of the user's other keys are forwarded to a remote host.

// withSeveralAgents returns a world with a valid login and two ssh-agents: big.sock holds big-key, and small.sock holds
// small-key. hwagent holds added-key. SSH_AUTH_SOCK is big.sock.
func withSeveralAgents(t *testing.T) (*world, *testbed.Teleport) {
	t.Helper()
	w, cluster := withValidLogin(t)
	w.startSSHAgent("big.sock", "big-key")
	w.startSSHAgent("small.sock", "small-key")
	w.keygen("added-key", "ed25519")
	w.Run("env", "SSH_AUTH_SOCK="+w.SSHSocket, "ssh-add", "added-key")
	w.Env = append(w.Env, "SSH_AUTH_SOCK="+w.Path("big.sock"))
	return w, cluster
}

// forwardedKeys runs ssh with args, and returns the software keys that the remote host can list. It looks at the
// forwarded agent, and at any tunnel to the socket "far".
func (w *world) forwardedKeys(args ...string) string {
	w.t.Helper()
	_ = os.Remove(w.Path("far"))
	list := "ssh-add -l; SSH_AUTH_SOCK=" + w.Path("far") + " ssh-add -l; true"
	return keyNamesIn(w.Run("ssh", append(args, list)...))
}

// keyNamesIn returns the key names in listing, sorted and without duplicates.
func keyNamesIn(listing string) string {
	names := regexp.MustCompile(`\w+-key`).FindAllString(listing, -1)
	slices.Sort(names)
	return strings.Join(slices.Compact(names), " ")
}

// This test compares random configurations with and without hwagent's Include. Without it, the node's name leads to a
// plain sshd that accepts a key file.
func TestNodeGetsSameForwardedKeysAsWithoutHwagent(t *testing.T) {
	w, cluster := withSeveralAgents(t)
	w.Program = w.Built(testbed.Shipped)
	cluster.Node("", "db", 3022)
	server := w.StartSSHD("plain")
	w.Write(server.Authorized, ssh.MarshalAuthorizedKey(w.keygen("file", "ed25519")))
	_, port, _ := net.SplitHostPort(server.Addr)
	w.Resolve("db.example.com")
	w.refreshNodeLists()
	w.Env = append(w.Env, "SMALL="+w.Path("small.sock"))
	seen := make(map[string]bool)
	compared := 0
	for seed := range 3 * *seeds {
		g := configGenerator{rand.New(rand.NewPCG(uint64(seed), 1)), w}
		config := ""
		for range 1 + g.IntN(4) {
			config += g.pick("Host *", "Host d*", "Host *.example.com", "Host other", "Match exec true", "Match exec false", "Match user "+testbed.Account()) + "\n"
			config += g.pick(
				g.line("IdentityAgent", g.pick(w.Path("small.sock"), "$SMALL", "${SMALL}", "none", "SSH_AUTH_SOCK", w.SSHSocket)),
				g.line("IdentityAgent", w.Path("small.sock")),
				g.line("ForwardAgent", g.pick("yes", "no", "$SSH_AUTH_SOCK", w.Path("small.sock"), w.SSHSocket)),
			)
		}
		config += "Host *\n" + w.batchSettings()
		args := strings.Fields(g.pick("-A", "-A", "-A", "", "-R "+w.Path("far")+":"+w.SSHSocket) + " db.example.com")
		w.Write(w.Path("without"), []byte(config))
		above := g.pick("", "", "Match exec false\n  IdentityAgent "+w.Path("big.sock")+"\nHost *\n")
		w.Write(w.sshConfig(), []byte(above+includeLine+"\n"+config))
		direct := []string{"-F", "without", "-p", port, "-i", "file", "-o", "HostKeyAlias=plain"}
		usual := w.Run("ssh", append([]string{"-F", "without", "-G"}, args...)...)
		if configValue(usual, "identityagent") == "none" && strings.HasPrefix(configValue(usual, "forwardagent"), "/") {
			continue // With IdentityAgent none, ssh does not even forward an agent that is given by path.
		}
		compared++
		without := w.forwardedKeys(append(direct, args...)...)
		with := w.forwardedKeys(append([]string{"-F", w.sshConfig()}, args...)...)
		if above != "" && with == "" {
			continue // hwagent may be unable to tell which agent ssh meant.
		}
		equal(t, fmt.Sprintf("seed %d: keys forwarded by ssh %q with:\n%s", seed, args, above+config), with, without)
		seen[with] = true
	}
	for _, keys := range []string{"", "big-key", "small-key", "added-key"} {
		equal(t, "some seed forwards "+keys, seen[keys], true)
	}
	equal(t, "dials", strings.Count(cluster.Dials(), "db"), compared)
}

// ssh runs hwagent route with $SHELL, whose start-up file often names an agent.
func TestShellStartupFileDoesNotChangeForwardedKeys(t *testing.T) {
	w, _ := withSeveralAgents(t)
	w.Write(w.Path("home/.zshenv"), []byte("export SSH_AUTH_SOCK="+w.Path("big.sock")+" MINE="+w.Path("big.sock")+"\n"))
	w.Env = append(w.Env, "SHELL="+w.Tool("zsh"), "MINE="+w.Path("small.sock"))
	usual := w.read(w.sshConfig())
	for _, c := range []struct{ line, agent, want string }{
		{"", w.Path("small.sock"), "small-key"},
		{"", "", ""},
		{"IdentityAgent $MINE\n", "", "small-key"},
		{"IdentityAgent ${MINE}\n", "", "small-key"},
	} {
		w.Write(w.sshConfig(), []byte(usual+c.line))
		w.Env = append(w.Env, "SSH_AUTH_SOCK="+c.agent)
		equal(t, fmt.Sprint(c), w.forwardedKeys("-F", w.sshConfig(), "-A", "node.example.com"), c.want)
	}
}

func TestUpstreamAddsForwardedKeysOnlyIfHwagentIsForwarded(t *testing.T) {
	w, _ := withSeveralAgents(t)
	w.agent.Kill()
	w.serve("--upstream", w.Path("big.sock"))
	for agent, want := range map[string]string{w.Path("small.sock"): "small-key", "": "", w.SSHSocket: "big-key"} {
		w.Env = append(w.Env, "SSH_AUTH_SOCK="+agent)
		for _, option := range []string{"ForwardAgent=yes", "ForwardAgent=$SSH_AUTH_SOCK"} {
			equal(t, agent+" "+option, w.forwardedKeys("-F", w.sshConfig(), "-o", option, "node.example.com"), want)
		}
	}
}

func TestExplicitHwagentSocketForwardsNoOtherAgent(t *testing.T) {
	w, _ := withSeveralAgents(t)
	server := w.StartSSHD("plain")
	w.Write(server.Authorized, []byte(w.read(w.Path("big-key.pub"))))
	useHwagent := "IdentityAgent=" + w.SSHSocket
	tunnel := w.Path("far") + ":" + w.SSHSocket
	for _, options := range [][]string{
		{"-o", "ForwardAgent=" + w.SSHSocket}, {"-R", tunnel}, {"-o", useHwagent, "-A"}, {"-o", useHwagent, "-R", tunnel},
	} {
		// The login itself uses big-key. In the last two cases it does so through hwagent's socket.
		equal(t, fmt.Sprint(options), w.forwardedKeys(slices.Concat([]string{"-F", server.Config}, options, []string{"plain"})...), "added-key")
	}
	w.prompts(0)

	// Through a tunnel, a login by a remote ssh looks like a login by the local one.
	second := w.StartSSHD("second")
	w.Write(second.Authorized, []byte(w.read(server.Authorized)))
	w.Check(os.Remove(w.Path("far")))
	hop := "SSH_AUTH_SOCK=" + w.Path("far") + " ssh -v " + strings.Join(second.Args("true"), " ")
	output, _ := w.Try("ssh", server.Args(hop, "-R", tunnel)...)
	equal(t, "keys of the remote ssh", keyNamesIn(output), "added-key")
}

func TestNodeIsOfferedOnlyConfiguredKeys(t *testing.T) {
	w, cluster := withSeveralAgents(t)
	w.startSSHAgent("many.sock", "a-key", "b-key", "c-key")
	w.Env = append(w.Env, "SSH_AUTH_SOCK="+w.Path("many.sock"))
	cluster.UserCA = testbed.NewSSHSigner() // The next node trusts this CA, and so refuses the login.
	cluster.Node("", "strict", 3022)
	w.addToConfig("IdentityFile " + w.Path("b-key") + "\n")
	equal(t, "keys offered", keyNamesIn(w.sshFails("Permission denied", "-v", "strict.example.com", "true")), "b-key")
}

func TestNodeKeepsUsersKeysAcrossAgentRestart(t *testing.T) {
	w, _ := withSeveralAgents(t)
	master := []string{
		"-F", w.sshConfig(), "-A", "-o", "ControlMaster=auto", "-o", "ControlPersist=60", "-o", "ControlPath=" + w.Path("master"),
	}
	w.Cleanup(func() { _, _ = w.Try("ssh", append(master, "-O", "exit", "node.example.com")...) })
	equal(t, "before", w.forwardedKeys(append(master, "node.example.com")...), "big-key")
	w.agent.Kill()
	equal(t, "after", w.serve().forwardedKeys(append(master, "node.example.com")...), "big-key")
}

func TestPrintedBlocksKeepTheUsersKeys(t *testing.T) {
	for _, release := range []string{"ab6ea9d", "bfa7d87"} {
		t.Run(release, func(t *testing.T) {
			w, _ := withSeveralAgents(t)
			for _, first := range []string{"", includeLine + "\n"} {
				w.Write(w.Path("printed"), []byte(first+w.releasedFile(release+"/ssh-config")+w.batchSettings()))
				w.Has(w.forwardedKeys("-F", "printed", "-A", "node.example.com"), "big-key")
				equal(t, "with hwagent's socket named explicitly", w.forwardedKeys("-F", "printed", "-o", "ForwardAgent="+w.SSHSocket, "node.example.com"), "added-key")
			}
		})
	}
}

func TestUsersKeyConstraintsApplyOnNode(t *testing.T) {
	w, _ := withValidLogin(t)
	w.Env = append(w.Env, "SSH_ASKPASS_REQUIRE=force", "SSH_ASKPASS="+w.Script("no", "touch "+w.Path("asked")+"; exit 1"))
	w.startSSHAgent("desktop.sock")
	w.Env = append(w.Env, "SSH_AUTH_SOCK="+w.Path("desktop.sock"))
	w.StartSSHD("elsewhere")
	w.keygen("bound-key", "ed25519")
	w.keygen("careful-key", "ed25519")
	w.Run("ssh-add", "-H", w.Path("home/.ssh/known_hosts"), "-h", "elsewhere", "bound-key")
	w.Run("ssh-add", "-c", "careful-key")
	equal(t, "keys forwarded", w.forwardedKeys("-F", w.sshConfig(), "-A", "node.example.com"), "careful-key")
	w.exits(1, "", "ssh", "-F", w.sshConfig(), "-A", "node.example.com", "ssh-add -T "+w.Path("careful-key.pub"))
	equal(t, "the user was asked to confirm", exists(w.Path("asked")), true)
}

func TestForwardedConnectionCannotSendIntent(t *testing.T) {
	w := running(t)
	message := append(wire.AppendString([]byte{wire.Extension}, intent.Extension), `{"agent": "/"}`...)
	conn := w.Dial(w.SSHSocket)
	equal(t, "the answer on a local connection", w.callAgent(conn, message)[0], wire.Success)
	w.callAgent(conn, newBind(testbed.NewSSHSigner(), "session", true))
	equal(t, "the answer on a forwarded connection", w.callAgent(conn, message)[0], wire.Failure)
}

func TestSandboxCannotNameAgentThatItCannotReach(t *testing.T) {
	w, _ := withValidLogin(t)
	_, status := w.Try("unshare", "--map-root-user", "--mount", "true")
	w.SkipWithout(status == 0, "a mount namespace")
	w.Check(os.Mkdir(w.Path("private"), 0o700))
	w.startSSHAgent("private/desktop.sock", "git-key")
	// The child sends an intent from inside the sandbox. The parent, which is outside, then lists the keys.
	const script = `
import json, socket, subprocess, sys
def call(message):
    s = socket.socket(socket.AF_UNIX)
    s.connect(sys.argv[1])
    s.send(len(message).to_bytes(4, "big") + message)
    return s.recv(65536)
if sys.argv[3] == "tell":
    call(b"\x1b\0\0\0\x11intent-v1@hwagent" + json.dumps({"agent": sys.argv[2]}).encode())
else:
    child = sys.argv[3] + ' && exec "$0" "$@" tell'
    subprocess.run(["unshare", "--map-root-user", "--mount", "sh", "-c", child, sys.executable] + sys.argv[:3], check=True)
    print(call(b"\x0b"))`
	w.Write(w.Path("tell.py"), []byte(script))
	w.Check(os.Symlink(w.Path("private/desktop.sock"), w.Path("link")))
	listed := func(setUp string) string {
		return w.Run("/usr/bin/python3", "tell.py", w.SSHSocket, w.Path("link"), setUp)
	}
	w.Has(listed("true"), "git-key")
	w.Lacks(listed("mount -t tmpfs tmpfs private"), "git-key")
}

// The agent restarts after `hwagent route` has told it about ssh.
func TestRestartBeforeLoginForwardsNoExtraKeys(t *testing.T) {
	pause := "touch $HOME/paused; while [ ! -e $HOME/go ]; do sleep 0.05; done"
	for name, c := range map[string]struct {
		pauseIn func(w *world) string // returns lines for ssh's configuration
		want    string
	}{
		"before the ProxyCommand": {
			pauseIn: func(w *world) string {
				return "Match exec " + w.Script("pause", `[ -n "$HWAGENT_ASKING_SSH" ] || { `+pause+"; }") + "\n"
			},
			want: "small-key",
		},
		"during the dial": {
			pauseIn: func(w *world) string {
				w.Run("hwagent", "ssh-config", "--install", "--tsh", w.Script("slow", `[ "$1" != proxy ] || { `+pause+`; }; exec tsh "$@"`))
				return ""
			},
		},
	} {
		t.Run(name, func(t *testing.T) {
			w, _ := withSeveralAgents(t)
			w.addToConfig("IdentityAgent " + w.Path("small.sock") + "\n" + c.pauseIn(w))
			client := w.Start(w.Command("ssh", "-F", w.sshConfig(), "-A", "node.example.com", "ssh-add -l"))
			w.Eventually("ssh has paused", func() bool { return exists(w.Path("home/paused")) })
			w.agent.Kill()
			w.serve("--upstream", w.Path("big.sock"))
			w.Write(w.Path("home/go"), nil)
			equal(t, "exit status", client.Status(), 0)
			equal(t, "keys forwarded", keyNamesIn(client.Output.String()), c.want)
		})
	}
}

func TestIdentityAgentAboveIncludeForwardsNoExtraKeys(t *testing.T) {
	w, _ := withSeveralAgents(t)
	above := "Match exec false\n  IdentityAgent " + w.Path("big.sock") + "\nHost *\n"
	usual := w.read(w.sshConfig())
	w.Env = append(w.Env, "SSH_AUTH_SOCK="+w.Path("small.sock"))
	for below, want := range map[string]string{"": "small-key", "IdentityAgent " + w.Path("small.sock") + "\n": ""} {
		w.Write(w.sshConfig(), []byte(above+usual+below))
		equal(t, "with "+below, w.forwardedKeys("-F", w.sshConfig(), "-A", "node.example.com"), want)
	}
}

func TestUnknownSessionGetsNoSoftwareKey(t *testing.T) {
	w, _ := withSeveralAgents(t)
	master := []string{
		"-F", w.sshConfig(), "-A", "-o", "ControlMaster=auto", "-o", "ControlPersist=60", "-o", "ControlPath=" + w.Path("master"),
	}
	w.Cleanup(func() { _, _ = w.Try("ssh", append(master, "-O", "exit", "node.example.com")...) })
	w.Env = append(w.Env, "SSH_AUTH_SOCK="+w.Path("small.sock"))
	equal(t, "before", w.forwardedKeys(append(master, "node.example.com")...), "small-key")
	w.agent.Kill()
	w.Check(os.Remove(w.SSHSocket + ".sessions"))
	w.serve("--upstream", w.Path("big.sock"))
	listing := w.Run("ssh", append(master, "node.example.com", "ssh-add -l")...)
	w.Has(listing, "YubiKey")
	equal(t, "after", keyNamesIn(listing), "")
	w.Run("tsh", "logout")
	equal(t, "after a logout", w.forwardedKeys(append(master, "node.example.com")...), "")
}

// AsyncSSH does not tell `hwagent route` the host, so none of hwagent's settings may apply to it.
func TestAsyncSSHGivesACompanyHostNoYubiKey(t *testing.T) {
	w, cluster := withSeveralAgents(t)
	cluster.Node("", "direct", 3022) // A node has taken the company host's name.
	w.refreshNodeLists()
	company, port := w.startDirectHost()
	w.Write(company.Authorized, []byte(w.read(w.Path("big-key.pub"))))
	w.Env = append(w.Env, "PYTHONPATH="+os.Getenv("HWAGENT_TEST_PYTHONPATH"))
	const script = `
import asyncio, asyncssh, sys
config, port, how = sys.argv[1:]
options = {"agent_forwarding": True} if how == "argument" else {}
async def run():
    async with asyncssh.connect("direct.example.com", int(port), config=[config], known_hosts=None, **options) as c:
        print((await c.run("ssh-add -l")).stdout)
asyncio.run(run())`
	for how, lines := range map[string]string{"file": "ForwardAgent yes\n", "argument": ""} {
		w.Write(w.sshConfig(), []byte(includeLine+"\n"+lines))
		listing := w.Run("/usr/bin/python3", "-W", "ignore", "-c", script, w.sshConfig(), port, how)
		w.Lacks(listing, "YubiKey")
		equal(t, "software keys, by "+how, keyNamesIn(listing), "big-key")
	}
	equal(t, "dials", cluster.Dials(), "")
}

func TestStuckAgentIsNotUsedForUsersTshProxyCommand(t *testing.T) {
	w, _ := withSeveralAgents(t)
	w.addToConfig("Host node.example.com\n  ProxyCommand tsh proxy ssh %r@%h:3022\n")
	w.Run("hwagent", "ssh-config", "--install")
	w.Has(w.ssh("-G", "node.example.com"), "identityagent "+w.SSHSocket)
	w.Check(w.agent.Process.Signal(syscall.SIGSTOP))
	resolved, _ := w.Try("ssh", "-F", w.sshConfig(), "-G", "node.example.com")
	w.Has(resolved, "the agent does not answer")
	w.Lacks(resolved, "identityagent")
}
