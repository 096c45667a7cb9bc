//go:build linux && platforms

package platforms

import (
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// doctor checks the exit status and the codes of `hwagent doctor`, and returns the fixes.
func (w *wineMachine) doctor(status int, codes ...string) map[string]string {
	w.t.Helper()
	fixes := w.doctorFixes(w.run(status, hwagent, "doctor", "--json"))
	if !slices.Equal(slices.Sorted(maps.Keys(fixes)), slices.Sorted(slices.Values(codes))) {
		w.t.Fatalf("want %q, got %q", codes, fixes)
	}
	return fixes
}

func TestWindowsOpenSSHsPipe(t *testing.T) {
	w := newWineMachine(t)
	w.logIn(virtualkey.Key{PIN: virtualkey.PINNever})
	for _, fix := range w.doctor(1, "agent-not-running") {
		w.Lacks(fix, "sudo", "systemctl")
	}
	w.serve()
	w.Has(w.run(1, standin, "knock", openSSHPipe), "not found")
	w.Has(w.doctor(0, "tsh-pipe")["tsh-pipe"], "hwagent install", "--ssh-only=true", "--ssh-socket="+openSSHPipe)
	w.Env = append(w.Env, "SSH_AUTH_SOCK=")
	w.doctor(1, "tsh-pipe", "auth-sock-elsewhere")

	w.agent.Kill()
	w.serve("--ssh-socket=" + openSSHPipe)
	w.Check(w.awaitResult(w.sign()))
	w.relay(openSSHPipe)
	w.Check(w.awaitResult(w.sign()))
	w.doctor(0)
	w.Has(w.run(1, hwagent, "serve", "--ssh-only", "--ssh-socket="+openSSHPipe), "another agent (hwagent")
}

func TestWindowsSSHConfigFollowsTheLogins(t *testing.T) {
	const folder = winePrefix + "/drive_c/users/root/.ssh"
	w := newWineMachine(t)
	t.Cleanup(func() { os.RemoveAll(folder) })
	w.logIn(virtualkey.Key{})
	w.run(0, hwagent, "ssh-config", "--install", "--tsh", standin)
	w.serve("--ssh-socket=" + openSSHPipe) // which is not the pipe that the file names
	w.Login(w.key, testbed.Login{Proxy: "proxy.example.org", Cluster: "example.org", TTL: time.Minute})
	w.Eventually("the new cluster is remembered", func() bool {
		state, _ := os.ReadFile(folder + "/hwagent.conf")
		return strings.Contains(string(state), `"proxy":"proxy.example.org:443"`) // the port comes last, with the profile
	})
	match, err := os.ReadFile(folder + "/hwagent.d/ssh/match")
	w.Check(err)
	w.Has(string(match), `Match host "*.example.com,*.example.org`, `hwagent.exe route"`)
	w.Has(string(match), `IdentityAgent "`+strings.ReplaceAll(defaultPipe, `\`, "/"), `hwagent.exe" proxy -- %h %p`)
	w.Env = append(w.Env, "SSH_AUTH_SOCK=elsewhere")
	ca := string(ssh.MarshalAuthorizedKey(w.key.SSH()))
	w.Write(w.TshHome+"/known_hosts", []byte("@cert-authority *.example.com "+ca+"@cert-authority *.example.org "+ca))
	w.doctor(0)
}

// On Windows, ssh runs a Match exec command with cmd.exe.
func TestWindowsRouteTellsANodeFromAKnownHost(t *testing.T) {
	const folder = winePrefix + "/drive_c/users/root/.ssh"
	w := newWineMachine(t)
	t.Cleanup(func() { os.RemoveAll(folder) })
	w.logIn(virtualkey.Key{})
	w.run(0, hwagent, "ssh-config", "--install", "--tsh", standin)
	w.Write(folder+"/known_hosts", append([]byte("git.example.com "), ssh.MarshalAuthorizedKey(w.key.SSH())...))
	match, err := os.ReadFile(folder + "/hwagent.d/ssh/match")
	w.Check(err)
	command := regexp.MustCompile(`exec "(.*)"`).FindStringSubmatch(string(match))[1]
	for host, status := range map[string]int{"db.example.com": 0, "git.example.com": 1, "example.org": 1} {
		w.run(status, slices.Concat([]string{"cmd.exe", "/d", "/c"}, strings.Fields(command), []string{host})...)
	}
}

func TestWindowsProxyLeavesThePortToTeleport(t *testing.T) {
	w := newWineMachine(t)
	t.Cleanup(func() { os.RemoveAll(winePrefix + "/drive_c/users/root/.ssh") })
	w.logIn(virtualkey.Key{})
	proxy := []string{
		hwagent, "proxy", "--cluster=example.com", "--proxy=proxy.example.com:443", "--user=former", "--tsh=" + standin,
		"--tsh-home=" + winePath(w.TshHome), "--", "agentless.example.com", "22",
	}
	w.Has(w.run(0, proxy...), "--user=alice@example.com -- agentless.example.com:0 "+winePath(w.TshHome))
	w.Logout()
	w.Has(w.run(1, proxy...), "pin cannot be empty", "run: hwagent login --proxy=proxy.example.com:443 --user=former")
}

func TestWindowsLoginAndHostsRunTsh(t *testing.T) {
	const folder = winePrefix + "/drive_c/users/root/.ssh"
	w := newWineMachine(t)
	t.Cleanup(func() { os.RemoveAll(folder) })
	w.logIn(virtualkey.Key{})
	w.run(0, hwagent, "ssh-config", "--install", "--tsh", standin)
	w.Has(w.run(1, hwagent, "login"), "pin cannot be empty", "tsh login failed")
	w.Has(w.run(0, hwagent, "hosts"), "Build-7.example.com  env=ci")
	names, err := os.ReadFile(folder + "/hwagent.d/nodes/proxy.example.com/example.com/hosts")
	w.Check(err)
	w.Has(string(names), "Host Build-7.example.com\n")
}

func TestWindowsEndsTheTshOfAManagedUpdate(t *testing.T) {
	w := newWineMachine(t)
	t.Cleanup(func() { os.RemoveAll(winePrefix + "/drive_c/users/root/.ssh") })
	program, err := os.ReadFile("/built/standin.exe")
	w.Check(err)
	w.Write(w.Path("bin/tsh.exe"), program)
	w.Env = append(w.Env, "STANDIN_UPDATED=yes")
	w.run(0, standin, "abandon", hwagent, "proxy", "--cluster=example.com", "--proxy=proxy.example.com", "--user=alice",
		"--tsh="+winePath(w.Path("bin/tsh.exe")), "--", "node.example.com", "22")
	w.Eventually("no tsh is left", func() bool { return strings.TrimSpace(w.run(0, standin, "tshs")) == "0" })
}

// Git for Windows is not available here, so the test recreates its layout, with a stand-in for git.exe.
func TestWindowsDoctorKnowsGitsOwnSSH(t *testing.T) {
	w := startAgent(t, virtualkey.Key{}, "--ssh-socket="+openSSHPipe)
	w.run(0, standin, "knock", openSSHPipe)
	program, err := os.ReadFile("/built/standin.exe")
	w.Check(err)
	w.Write(w.Path("My Git/cmd/git.exe"), program)
	env := w.Env
	with := func(variables ...string) {
		w.Env = slices.Concat(env, []string{"WINEPATH=" + winePath(w.Path("My Git/cmd"))}, variables)
	}
	with()
	w.doctor(0) // installed without its own ssh

	w.Write(w.Path("My Git/usr/bin/ssh.exe"), nil)
	w.Write(w.Path("My Git/usr/bin/msys-2.0.dll"), nil)
	const code = "git-ssh-without-pipes"
	command, ok := strings.CutPrefix(w.doctor(0, code)[code], "git config --global core.sshCommand ")
	if !ok || !strings.EqualFold(command, "C:/Windows/System32/OpenSSH/ssh.exe") {
		t.Fatalf("the fix sets %q", command)
	}
	with("STANDIN_SSH_COMMAND=" + command)
	w.doctor(0)
	with("STANDIN_SSH_COMMAND="+command, `GIT_SSH_COMMAND="`+winePath(w.Path("My Git/usr/bin/ssh.exe"))+`" -v`)
	w.Has(w.doctor(0, code)[code], "GIT_SSH_COMMAND")
	with("GIT_SSH=" + command)
	w.doctor(0)
	with("WINEPATH=" + winePath(w.Path("My Git/usr/bin")))
	w.doctor(0, "ssh-without-pipes")
}

const taskFolder = winePrefix + "/drive_c/users/root/AppData/Local/hwagent"

// startTask does what the logon task would, since Wine's schtasks starts nothing.
func (w *wineMachine) startTask(pipe string) *testbed.Process {
	w.t.Helper()
	w.Check(os.RemoveAll(taskFolder + "/hwagent.log"))
	cmd := w.wine("cmd.exe", "/d", "/c", `.\hwagent.cmd`)
	cmd.Dir = taskFolder
	task := w.Start(cmd)
	w.Eventually("the task's agent is ready", func() bool {
		log, _ := os.ReadFile(taskFolder + "/hwagent.log")
		return strings.Contains(string(log), "msg=ready")
	})
	w.relay(pipe)
	return task
}

func TestWindowsInstallAndUninstallStopTheAgent(t *testing.T) {
	const otherPipe = `\\.\pipe\some other`
	w := newWineMachine(t)
	w.logIn(virtualkey.Key{})
	stopped := func(task *testbed.Process, pipe string) {
		t.Helper()
		w.Has(w.run(1, hwagent, "status", "--ssh-socket", pipe), "not running")
		task.Status()
	}

	// The batch file is as the last release wrote it.
	w.Write(taskFolder+"/hwagent.cmd", []byte("@chcp 65001 >nul\r\n"+
		`@"`+hwagent+`" "serve" "--ssh-only=true" "--ssh-socket=`+otherPipe+`" 2>>hwagent.log`+"\r\n"))
	task := w.startTask(otherPipe)
	w.run(0, hwagent, "install", "--ssh-only", "--dry-run")
	w.signWithPIN()
	w.Has(w.run(1, hwagent, "install", "--ssh-only"), "schtasks /Run", "the agent does not answer") // since Wine starts none
	stopped(task, otherPipe)

	task = w.startTask(defaultPipe)
	w.signWithPIN()
	w.run(0, hwagent, "uninstall")
	stopped(task, defaultPipe)
	if _, err := os.Stat(taskFolder + "/hwagent.cmd"); err == nil {
		t.Fatal("the batch file is still there")
	}

	// An agent that was started by hand is not the task's.
	w.serve()
	w.run(0, hwagent, "uninstall")
	w.run(0, hwagent, "status")
}
