//go:build linux

package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"hwagent/internal/platform/peer"
	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// These tests follow ssh to a node, through `hwagent proxy` and the stand-in tsh.

// withExpiredLogin is like withSSHConfig, and adds the node node.example.com and a login that expired an hour ago. In
// the world's shells, the script `reach [OPTION...]` runs ssh to that node, which prints "arrived".
func withExpiredLogin(t *testing.T, key virtualkey.Key) (*world, *testbed.Teleport) {
	t.Helper()
	w, cluster := withSSHConfig(t, key, ttl)
	cluster.Node("", "node", 3022)
	cluster.Login("", -time.Hour)
	w.awaitCluster("edge")
	w.Script("reach", `exec ssh -F `+w.sshConfig()+` "$@" -o BatchMode=no node.example.com "echo arr''ived"`)
	return w, cluster
}

// withExpiredLoginNoDialogs is like withExpiredLogin, for a user who can only be prompted on their terminal.
func withExpiredLoginNoDialogs(t *testing.T) (*world, *testbed.Teleport) {
	t.Helper()
	w, cluster := withExpiredLogin(t, virtualkey.Key{})
	w.restartWithoutPinentry()
	return w, cluster
}

// restartWithoutPinentry restarts the agent without the stand-in pinentry.
func (w *world) restartWithoutPinentry() {
	w.agent.Kill()
	w.agent = w.ServeCommand(w.Command("hwagent", "serve"))
}

// scriptInTerminal starts a shell script on a new terminal.
func (w *world) scriptInTerminal(script string) *testbed.Screen {
	w.t.Helper()
	return w.InTerminal(w.Command("sh", "-c", script))
}

// sshFails runs ssh without a terminal, checks that it fails with words in its output, and returns the output.
func (w *world) sshFails(words string, args ...string) string {
	w.t.Helper()
	return w.exits(255, words, "ssh", append([]string{"-F", w.sshConfig()}, args...)...)
}

// countProxyCommands counts this world's `hwagent proxy` processes.
func (w *world) countProxyCommands() (n int) {
	for _, p := range peer.All() {
		if len(p.Args) > 1 && p.Args[0] == w.Program && p.Args[1] == "proxy" && p.Getenv("HOME") == w.Path("home") {
			n++
		}
	}
	return n
}

func TestStandinTshCannotPromptAsProxyCommand(t *testing.T) {
	w, cluster := withExpiredLogin(t, virtualkey.Key{})
	const command = "reach -o 'ProxyCommand=tsh proxy ssh --cluster=example.com %h:0'"
	w.scriptInTerminal(command).Await("pin cannot be empty")
	cluster.Login("", 0)
	w.scriptInTerminal("TMPDIR=/nowhere " + command).Await("pin cannot be empty")
}

func TestNoPINPromptIfProxyIsUnreachable(t *testing.T) {
	w, _ := withExpiredLogin(t, virtualkey.Key{})
	w.Write(testbed.AddressFile(w.Path("home"), testbed.Proxy), []byte("127.0.0.1:0"))
	s := w.scriptInTerminal("reach; echo status $?")
	s.Await("connection refused")
	s.Await("run: hwagent login --proxy=proxy.example.com:443")
	s.Await("status 255")
	w.Lacks(s.Shown.String(), "PIN")
}

func TestCtrlCEndsStandinTshLikeRealTsh(t *testing.T) {
	w, _ := withExpiredLogin(t, virtualkey.Key{})
	s := w.InTerminal(w.Command("tsh", "login"))
	s.AwaitTshPINPrompt()
	s.Press("\x03")
	equal(t, "exit status", s.Status(), 1)
}

func TestOneLoginServesTwentySSHRuns(t *testing.T) {
	w, cluster := withExpiredLoginNoDialogs(t)
	twenty := func(keys string) string {
		s := w.scriptInTerminal("for i in $(seq 20); do reach & done; wait; echo all done")
		s.Await(testbed.PINPrompt)
		w.Eventually("all ssh runs are waiting", func() bool { return w.countLoginLockUsers() == 20 })
		s.Press(keys)
		s.Await("all done")
		equal(t, "prompts", strings.Count(s.Shown.String(), "Enter the PIN"), 1)
		return s.Shown.String()
	}
	failed := twenty("\x04")
	equal(t, "runs that say what to do", strings.Count(failed, "run: hwagent login --proxy=proxy.example.com:443"), 20)
	equal(t, "successful ssh runs", strings.Count(twenty(testbed.PIN+"\r"), "arrived"), 20)
	equal(t, "logins", cluster.Logins.Load(), 1)
}

// countLoginLockUsers counts the processes that hold, or wait for, the lock on a login in this world.
func (w *world) countLoginLockUsers() int {
	holders := make(map[string]bool)
	links, _ := filepath.Glob("/proc/[0-9]*/fd/*")
	for _, link := range links {
		if target, _ := os.Readlink(link); strings.HasPrefix(target, w.Dir) && strings.HasSuffix(target, ".lock") {
			holders[filepath.Dir(link)] = true
		}
	}
	return len(holders)
}

func TestCancelledLoginFailsWaitingSSHRuns(t *testing.T) {
	w, _ := withExpiredLoginNoDialogs(t)
	first := w.scriptInTerminal("trap : INT; reach; sleep 100")
	first.Await(testbed.PINPrompt)
	second := w.scriptInTerminal("reach; echo status $?")
	second.Await("hwagent: waiting for the tsh login started by another ssh")
	first.Press("\x03")
	second.Await("was cancelled or failed")
	second.Await("status 255")
	w.Lacks(second.Shown.String(), "Enter the")
	w.Eventually("the first terminal echoes again", first.Echoes)
}

func TestAbandonedPromptDoesNotBlockAfterAnotherLogin(t *testing.T) {
	w, cluster := withExpiredLoginNoDialogs(t)
	w.scriptInTerminal("reach").Await(testbed.PINPrompt)
	second := w.scriptInTerminal("reach")
	second.Await("waiting for the tsh login")
	cluster.Login("", 0)
	second.Await(testbed.PINPrompt) // This prompt is the agent's, for the connection.
	second.Press(testbed.PIN + "\r")
	second.Await("arrived")
}

func TestCtrlCAndCtrlZEndALoginQuietly(t *testing.T) {
	for _, key := range []string{"\x03", "\x1a"} {
		t.Run(strconv.Quote(key), func(t *testing.T) {
			w, _ := withExpiredLoginNoDialogs(t)
			s := w.InTerminal(w.Command("env", "PS1=ready$", "HISTFILE=/dev/null", "bash", "--norc", "-i"))
			s.Await("ready$")
			s.Press("reach\r")
			s.Await(testbed.PINPrompt)
			s.Press(key)
			s.Await("the login was cancelled")
			w.Eventually("the command has ended", func() bool { return w.countProxyCommands() == 0 })
			w.Lacks(s.Shown.String(), "STOP TYPING")
			s.Press("kill -9 %1\r")
		})
	}
}

func TestLastLineWithoutTerminalIsLoginCommand(t *testing.T) {
	w, cluster := withExpiredLoginNoDialogs(t)
	const command = "hwagent: run: hwagent login --proxy=proxy.example.com:443\n"
	output := w.sshFails("cannot show a prompt", "-oBatchMode=no", "node.example.com", "true")
	w.Lacks(output, "Enter your")
	fromHwagent := regexp.MustCompile(`(?m)^(kex_exchange_identification|Connection closed).*\n`).ReplaceAllString(output, "")
	equal(t, output, strings.HasSuffix(fromHwagent, command), true)

	// An editor puts the terminal into raw mode, and a background job may not read from it.
	for _, script := range []string{"stty raw -echo; reach; echo status $?", "set -m; reach & wait $!; echo status $?"} {
		s := w.scriptInTerminal(script)
		s.Await(strings.TrimSpace(command))
		s.Await("status 255")
	}
	equal(t, "logins", cluster.Logins.Load(), 0)
}

func TestSingleSignOnNeedsNoTerminal(t *testing.T) {
	w, cluster := withExpiredLogin(t, virtualkey.Key{PIN: virtualkey.PINNever})
	// ssh would ignore any lines before the server's greeting, so run the ProxyCommand without ssh.
	cmd := w.Command("hwagent", "proxy", "--cluster=example.com", "--proxy="+testbed.Proxy, "--user=x", "node.example.com", "22")
	var stdout testbed.Buffer
	cmd.Stdout = &stdout
	_, err := cmd.StdinPipe()
	w.Check(err)
	w.Start(cmd).Await("hwagent: logged in to example.com")
	w.Eventually("the node greets", func() bool { return strings.Contains(stdout.String(), "SSH-2.0") })
	equal(t, "what comes first on standard output", stdout.String()[:7], "SSH-2.0")
	equal(t, "the output", w.Run(w.Path("bin/reach")), "arrived\n")
	equal(t, "logins", cluster.Logins.Load(), 1)
}

// ControlPersist, which Ansible sets, sends a ProxyCommand's standard error to /dev/null.
func TestFailedLoginIsReportedUnderControlPersist(t *testing.T) {
	w, _ := withExpiredLoginNoDialogs(t)
	s := w.scriptInTerminal("reach -o ControlMaster=auto -o ControlPersist=1 -o ControlPath=$PWD/master")
	s.Await(testbed.PINPrompt)
	s.Press("\x04")
	s.Await("run: hwagent login")
}

func TestReasonIsShownUnderControlPersistWithoutTerminal(t *testing.T) {
	w, _ := withExpiredLoginNoDialogs(t)
	persist := []string{"-oControlMaster=auto", "-oControlPersist=1", "-oControlPath=" + w.Path("master")}
	output := w.sshFails("hwagent: not logged in to example.com", append(persist, "node.example.com", "true")...)
	w.Has(output, "; run: hwagent login --proxy=")

	reach := "reach " + strings.Join(persist, " ")
	w.withPager().scriptInTerminal("{ " + untilPagerBlocks + "; " + reach + "; } | pager").Await("run: hwagent login")
}

func TestTshErrorIsShownUnderControlPersist(t *testing.T) {
	w, cluster := withExpiredLogin(t, virtualkey.Key{})
	cluster.Login("", 0)
	w.replaceTsh(`printf '\033[31mERROR: \033[0mconnection refused\n\n' >&2; exit 1`)
	w.sshFails("hwagent: tsh says: ERROR: connection refused\r\n",
		"-oControlMaster=auto", "-oControlPersist=1", "-oControlPath="+w.Path("master"), "node.example.com", "true")
}

func TestTerminalLoginDoesNotOutliveItsSSH(t *testing.T) {
	w, _ := withExpiredLoginNoDialogs(t)
	s := w.scriptInTerminal("reach & until test -e go; do sleep 0.1; done; kill -9 $!; sleep 100")
	s.Await(testbed.PINPrompt)
	s.Press("k7")
	w.Write(w.Path("go"), nil)
	s.Await("STOP TYPING")
	w.Eventually("the command has ended", func() bool { return w.countProxyCommands() == 0 })
	equal(t, "the terminal is in line mode", s.IsInLineMode(), true)
}

func TestSSHStartsLoginAfterLogout(t *testing.T) {
	w, cluster := withSSHConfig(t, virtualkey.Key{PIN: virtualkey.PINNever}, ttl)
	cluster.Node("edge", "agentless", 22)
	cluster.Login("", 0)
	w.awaitCluster("edge")
	w.exits(1, "tsh logout --proxy=proxy.example.com:443", "hwagent", "ssh-config", "--forget", "example.com")
	w.Run("tsh", "logout")
	w.addClusters(1)
	w.awaitCluster("c1")
	w.Has(w.ssh("agentless.edge", "echo arr''ived"), "logged in to edge as alice@example.com", "arrived")

	w.Run("tsh", "logout")
	w.exits(1, "c1, edge, example.com", "hwagent", "ssh-config", "--forget", "exmaple.com")
	w.Has(w.Run("hwagent", "ssh-config", "--forget", "example.com"), "edge")
	w.addClusters(2)
	w.awaitCluster("c2")
	w.Lacks(w.ssh("-G", "node.example.com")+w.ssh("-G", "node.edge"), "proxycommand")
}

func TestOnlyTshsCurrentUserLogsIn(t *testing.T) {
	w, cluster := withSSHConfig(t, virtualkey.Key{PIN: virtualkey.PINNever}, ttl)
	node := cluster.Node("", "node", 3022)
	cluster.Login("", 0)
	w.awaitCluster("edge")
	forAlice := w.Run("hwagent", "ssh-config")
	cluster.LoginAs("bob", "", -time.Minute)
	w.exits(255, "Permission denied", "ssh", node.Args("true", "-o", "IdentityAgent="+w.SSHSocket)...)

	// This ssh has a block that was printed for the earlier user.
	w.Write(w.Path("stale"), []byte(forAlice+w.read(w.sshConfig())[len(includeLine):]))
	w.Has(w.Run("ssh", "-F", "stale", "node.example.com", "true"), "has expired; running tsh login")
	w.ssh("node.example.com", "true")
	equal(t, "tsh's users", cluster.Users.String(), "bob\nbob\n")
	equal(t, "sshd's users", strings.Count(node.Log.String(), "Accepted publickey"), 2)
	w.Lacks(strings.Join(regexp.MustCompile(`Accepted publickey.*`).FindAllString(node.Log.String(), -1), ""), "alice")
}

func TestTshFindsTheAgentFromAnotherTMPDIR(t *testing.T) {
	w, cluster := withExpiredLogin(t, virtualkey.Key{})
	cluster.Login("", 0)
	for _, version := range []string{"STANDIN_OLD_TSH=", "STANDIN_OLD_TSH=yes"} {
		output := w.Run("env", version, "TMPDIR="+w.Path("home"), "TELEPORT_HOME=/nowhere", "reach")
		equal(t, "the output", output, "arrived\n")
		w.Run("hwagent", "lock")
	}
}

func TestEveryKindOfNodeIsReached(t *testing.T) {
	w, _ := withSSHConfig(t, virtualkey.Key{}, ttl)
	const under = "eu.teleport.test"
	cluster := w.StartTeleport(w.key, testbed.Login{Proxy: "teleport.test", Cluster: "corp", TTL: ttl}, "leaf", under)
	cluster.Node("leaf", "agentless", 22)
	cluster.Node(under, "node", 3022)
	cluster.Node("leaf", "app.teleport.test", 3022)
	cluster.Node("leaf", "twice.leaf", 3022)
	cluster.Node("corp", "Build-7", 3022)
	cluster.Login("", 0)
	w.addToConfig("Host other\n HostName BUILD-7.corp\nHost b7\n HostName Build-7.corp\nHost Build-?\n HostName %h.corp\n")
	w.awaitRoute("Build-7")
	w.refreshNodeLists()
	for _, host := range []string{
		"agentless.leaf", "node." + under, "app.teleport.test.leaf", "twice.leaf.leaf",
		"Build-7.corp", "ssh://" + testbed.Account() + "@Build-7.corp", "b7", "Build-7", "build-7.corp", "BUILD-7.CORP", "other",
	} {
		equal(t, host, w.ssh(host, "echo in"), "in\n")
	}
	equal(t, "lines of status that name the node, and not its ID", strings.Count(w.Run("hwagent", "status"), "login to Build-7"), 5)
	w.Run("scp", "-F", w.sshConfig(), w.sshConfig(), "Build-7.corp:"+w.Path("copy"))
}

func TestRouteOnCommandLineGetsPort22(t *testing.T) {
	w, _ := withExpiredLogin(t, virtualkey.Key{})
	w.Has(w.ssh("-G", "-J", "gate.example.com", "nas.example.com"), "\nport 22\n", "proxyjump gate.example.com")
	w.Has(w.ssh("-G", "-o", "ProxyCommand=none", "nas.example.com"), "\nport 22\n")
}

func TestOnlyPortMeantForNodeReachesTsh(t *testing.T) {
	w, cluster := withExpiredLogin(t, virtualkey.Key{})
	cluster.Login("", 0)
	cluster.Node("", "old", 22)
	cluster.Node("", "old", 3022)
	w.refreshNodeLists()
	w.addToConfig("Host old.example.com\n Port 22\nHost *.example.com\n Port 2222\n")
	w.ssh("node.example.com", "true")
	w.ssh("-p", "22", "node.example.com", "true")
	w.ssh("old.example.com", "true")
	w.sshFails("offline or does not exist", "-oPort=2222", "node.example.com", "true")
	equal(t, "dials", cluster.Dials(), "example.com node:0\nexample.com node:0\nexample.com old:22\nexample.com node:2222")
}

func TestVNetTakesOverItsClustersWhileRunning(t *testing.T) {
	w, cluster := withExpiredLogin(t, virtualkey.Key{})
	cluster.Login("", 0)
	vnet := filepath.Join(w.TshHome, "vnet_ssh_config")
	block := "Host *.example.com\n IdentityFile \"" + w.TshHome + "/id_vnet\"\n GlobalKnownHostsFile \"" + w.TshHome +
		"/vnet_known_hosts\"\n UserKnownHostsFile /dev/null\n StrictHostKeyChecking yes\n IdentitiesOnly yes\n"
	usersConfig := "Include \"" + vnet + "\"\n" + w.read(w.sshConfig())
	w.Write(w.Path("vnet-alone"), []byte(block+w.read(w.sshConfig())[len(includeLine):]))
	w.Write(w.sshConfig(), []byte(usersConfig))
	w.Write(vnet, []byte(block))
	alone := w.Run("ssh", "-F", "vnet-alone", "-G", "node.example.com")
	w.Eventually("VNet handles the cluster", func() bool { return w.ssh("-G", "node.example.com") == alone })
	w.Has(w.ssh("-G", "node.edge"), "proxycommand")
	w.Has(w.Run("hwagent", "doctor", "node.example.com"), "VNet")
	w.Run("hwagent", "ssh-config", "--install")
	equal(t, "the user's file", w.read(w.sshConfig()), usersConfig)

	w.Check(os.Remove(vnet))
	w.awaitRoute("node.example.com")
	equal(t, "the output", w.ssh("node.example.com", "echo in"), "in\n")
}

func TestNamesAreQuotedForEveryShell(t *testing.T) {
	w, cluster := withExpiredLogin(t, virtualkey.Key{})
	cluster.Login("", 0)
	w.Script("noting", `[ "$1" = ls ] || printf '%s\n' "$@" >"$HOME/args"; exec tsh "$@"`)
	w.Run("hwagent", "ssh-config", "--install", "--tsh", w.Path("bin/noting"))
	const user = `-o'neil $(touch pwned) \\ !x`
	w.addToConfig("Host dash\n HostName -x.example.com\n User \"" + strings.ReplaceAll(user, `\`, `\\`) + "\"\n")
	w.awaitRoute("dash")
	for _, shell := range []string{"sh", "bash", "zsh", "fish", "tcsh"} {
		w.Env = append(w.Env, "SHELL="+w.Tool(shell))
		// With a certificate that does not admit this user, tsh would not run at all.
		w.sshFails("has no node -x", "-o", "CertificateFile=none", "dash", "true")
		w.Has(w.read(w.Path("home/args")), "\n--\n"+user+"@-x.example.com:0\n")
	}
	equal(t, "a name was run as a command", exists(w.Path("pwned")), false)
}

func TestGeneratedConfigSurvivesUpgrade(t *testing.T) {
	w, cluster := withExpiredLogin(t, virtualkey.Key{})
	cluster.Login("", 0)
	install := func(version string) {
		w.Check(os.MkdirAll(w.Path(version), 0o700))
		w.Run("cp", w.Program, w.Path(version+"/hwagent"))
		w.Run("ln", "-sf", w.Path(version+"/hwagent"), w.Path("hwagent"))
	}
	install("1.0")
	w.Run(w.Path("hwagent"), "ssh-config", "--install")
	w.Has(w.ssh("-G", "node.example.com"), "proxycommand "+w.Path("hwagent")+" proxy")
	install("1.1")
	w.Check(os.RemoveAll(w.Path("1.0")))
	w.ssh("node.example.com", "true")

	// If the link is removed too, the agent writes its own path into the configuration.
	w.Check(os.Remove(w.Path("hwagent")))
	w.Eventually("the configuration is repaired", func() bool { return strings.Contains(w.ssh("-G", "node.example.com"), w.Program) })
}
