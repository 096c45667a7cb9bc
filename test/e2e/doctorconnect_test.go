//go:build linux

package e2e

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"

	"hwagent/internal/command/doctor"
	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// doctorConnect runs `hwagent doctor --connect --json`, and checks that its exit status agrees with its report.
func (w *world) doctorConnect(host string) (report doctor.Report) {
	w.t.Helper()
	cmd := w.Command("hwagent", "doctor", "--connect", "--json", host)
	var stdout testbed.Buffer
	cmd.Stdout = &stdout
	status := w.Start(cmd).Status()
	w.Check(json.Unmarshal([]byte(stdout.String()), &report))
	equal(w.t, "exit status 0", status == 0, report.OK)
	return report
}

// stepsWith returns the names of the steps that have the given status.
func stepsWith(report doctor.Report, status doctor.Status) string {
	var names []string
	for _, step := range report.Connection.Steps {
		if step.Status == status {
			names = append(names, string(step.Name))
		}
	}
	return strings.Join(names, " ")
}

// startPlainHost starts the host "plain", which is outside Teleport and accepts a key file of the user's. keyOptions go
// before that key in its authorized_keys.
func (w *world) startPlainHost(keyOptions string) *testbed.SSHD {
	server := w.StartSSHD("plain")
	key := ssh.MarshalAuthorizedKey(w.keygen("plain-key", "ed25519"))
	w.Write(server.Authorized, append([]byte(keyOptions+" "), key...))
	w.addToConfig(w.read(server.Config) + " IdentityFile " + w.Path("plain-key") + "\n")
	return server
}

// overrideConfig puts settings for all hosts above the user's others.
func (w *world) overrideConfig(lines string) {
	w.Write(w.sshConfig(), []byte(strings.Replace(w.read(w.sshConfig()), "Host *\n", "Host *\n"+lines+"\n", 1)))
}

func (w *world) closedPort() string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	w.Check(err)
	w.Check(l.Close())
	_, port, _ := net.SplitHostPort(l.Addr().String())
	return port
}

// A connectFailure is one way in which ssh can fail, and what doctor must report about it.
type connectFailure struct {
	name, host string // The default host is node.example.com.
	steps      string // the step that fails, or the suspected steps
	code       string // the code of the first finding
	quoted     string // text that the reported error must contain
	setUp      func(w *world, cluster *testbed.Teleport)
}

func withConfig(lines string) func(*world, *testbed.Teleport) {
	return func(w *world, _ *testbed.Teleport) { w.overrideConfig(lines) }
}

func withPlainHost(keyOptions, lines string) func(*world, *testbed.Teleport) {
	return func(w *world, _ *testbed.Teleport) {
		w.startPlainHost(keyOptions)
		w.overrideConfig(lines)
	}
}

const ownTsh = "ProxyCommand tsh proxy ssh --cluster=example.com %h:0"

var connectFailures = []connectFailure{
	{"a bad keyword", "", "config", "ssh-config-unreadable", "Bad configuration option", withConfig("Prot 22")},
	{"a bad name", "ssh://a:b", "config", "host-refused", "usage", withConfig("")},
	{"no key exchange", "", "config", "ssh-setting-shuts-out", "no matching key exchange", withConfig("KexAlgorithms diffie-hellman-group1-sha1")},
	{"keys turned off", "", "config", "ssh-setting-shuts-out", "Permission denied", withConfig("PubkeyAuthentication no")},
	{"not installed", "", "route", "host-without-block", "Could not resolve", func(w *world, _ *testbed.Teleport) {
		w.Run("hwagent", "ssh-config", "--uninstall")
	}},

	{"no agent", "", "agent", "agent-not-running", "not running", func(w *world, _ *testbed.Teleport) { w.agent.Kill() }},
	{"a stopped agent", "", "agent", "agent-not-answering", "does not answer", func(w *world, _ *testbed.Teleport) {
		w.Check(w.agent.Process.Signal(syscall.SIGSTOP))
	}},
	{"a locked agent", "", "agent", "agent-refused", "locked", func(w *world, _ *testbed.Teleport) { w.Check(w.SSH().Lock([]byte("x"))) }},
	{"nowhere to ask", "", "agent", "agent-refused", "hwagent unlock", func(w *world, _ *testbed.Teleport) { w.restartWithoutPinentry() }},

	{"no pcscd", "", "card", "agent-refused", "resource manager", func(w *world, _ *testbed.Teleport) { w.PCSC.Stop() }},
	{"no card", "", "card", "agent-refused", "no Smart Card", func(w *world, _ *testbed.Teleport) { w.PCSC.Unplug(testbed.USB1) }},
	{"a busy card", "", "card", "agent-refused", "another application", func(w *world, _ *testbed.Teleport) { w.PCSC.Hold(testbed.USB1) }},
	{"no marker", "", "card", "agent-refused", "marked", func(w *world, _ *testbed.Teleport) { w.card.SetCertificate(w.key.ID, nil, false) }},
	{"another key", "", "card", "agent-refused", "key", func(w *world, _ *testbed.Teleport) { w.NewKey(w.card, w.key.ID, virtualkey.Key{}) }},
	{"a blocked PIN", "", "card", "agent-refused", "blocked", func(w *world, _ *testbed.Teleport) { w.card.SetPIN(testbed.PIN, 0) }},
	{"a cancelled prompt", "", "card", "agent-refused", "cancel", func(w *world, _ *testbed.Teleport) { w.User.Cancels() }},
	{"a cancelled prompt for the user's own tsh", "", "card", "agent-refused", "pin cannot be empty", func(w *world, _ *testbed.Teleport) {
		w.overrideConfig(ownTsh)
		w.Run("hwagent", "ssh-config", "--install")
		w.Run("hwagent", "lock")
		w.User.Cancels()
	}},

	{"an expired login", "", "login", "ssh-failed", "run: hwagent login", func(w *world, cluster *testbed.Teleport) {
		cluster.Login("", -time.Hour)
		w.restartWithoutPinentry()
	}},
	{"a rotated user CA", "", "login", "ssh-failed", "hwagent login", func(w *world, cluster *testbed.Teleport) {
		cluster.RotateUserCA()
	}},

	{"no tsh", "", "proxy", "no-tsh", "/gone/tsh", func(w *world, _ *testbed.Teleport) {
		w.Run("hwagent", "ssh-config", "--install", "--tsh", "/gone/tsh")
	}},
	{"the cluster is down", "", "proxy", "ssh-failed", "connection refused", func(w *world, _ *testbed.Teleport) {
		w.Write(testbed.AddressFile(w.Path("home"), testbed.Proxy), []byte("127.0.0.1:0"))
	}},
	{"an unknown tsh error", "", "proxy node", "ssh-failed", `moon\a phase`, func(w *world, _ *testbed.Teleport) {
		w.replaceTsh(`printf '\033[31mERROR: \033[0mmoon\a phase\n' >&2; exit 1`)
	}},
	{"the user's own ProxyCommand", "plain", "proxy node", "ssh-failed", "no tunnel", withPlainHost("", "ProxyCommand sh -c 'echo no tunnel >&2'")},

	{"a mistyped node", "noed.example.com", "node", "no-such-node", "has no node", withConfig("")},
	{"an offline node", "off.example.com", "node", "ssh-failed", "offline", func(_ *world, cluster *testbed.Teleport) { cluster.OfflineNodes("off") }},
	{"two nodes of one name", "", "node", "ssh-failed", "several nodes", func(_ *world, cluster *testbed.Teleport) { cluster.Node("", "node", 22) }},
	{"a closed port", "plain", "node", "ssh-failed", "Connection refused", func(w *world, _ *testbed.Teleport) {
		w.startPlainHost("")
		w.overrideConfig("Port " + w.closedPort())
	}},

	{"a certificate from another CA", "cam.edge", "certificate", "ssh-failed", "not signed by a CA", func(w *world, cluster *testbed.Teleport) {
		node := cluster.Node("edge", "cam", 3022)
		cert := hostCertCase{}.certificate(node.HostKey)
		w.Check(cert.SignCert(rand.Reader, testbed.NewSSHSigner()))
		w.Write(node.Certificate, ssh.MarshalAuthorizedKey(cert))
	}},
	{"a changed host key", "plain", "certificate", "ssh-failed", "HAS CHANGED", func(w *world, _ *testbed.Teleport) {
		w.startPlainHost("")
		w.Write(w.Path("home/.ssh/known_hosts"), append([]byte("plain "), ssh.MarshalAuthorizedKey(w.keygen("old", "ed25519"))...))
	}},

	{"a login that the certificate lacks", "stranger@node.example.com", "login-name", "login-not-admitted", "does not allow", withConfig("")},
	{"a node that refuses the certificate", "strict.example.com", "login-name", "ssh-failed", "Permission denied", func(w *world, cluster *testbed.Teleport) {
		node := cluster.Node("", "strict", 3022)
		w.Write(strings.Replace(node.Authorized, "authorized_keys", "ca.pub", 1), nil)
	}},
	{"a key that the host refuses", "plain", "login-name", "ssh-failed", "Permission denied", withPlainHost("#", "")},

	{"a disabled account", "plain", "session", "ssh-failed", "not available", withPlainHost(`command="/usr/sbin/nologin"`, "")},
	{"a refused forwarding", "plain", "session", "ssh-failed", "forwarding failed",
		withPlainHost("restrict", "RemoteForward 127.0.0.1:0 127.0.0.1:1\nExitOnForwardFailure yes")},
	{"a ControlPath in a missing folder", "", "session", "ssh-failed", "/gone/master", withConfig("ControlMaster auto\nControlPath /gone/master")},
}

func TestDoctorNamesTheStepAtWhichSSHFails(t *testing.T) {
	for _, test := range connectFailures {
		t.Run(test.name, func(t *testing.T) {
			w, cluster := withValidLogin(t)
			host := "node.example.com"
			if test.host != "" {
				host = test.host
			}
			test.setUp(w, cluster)
			report := w.doctorConnect(host)
			if report.OK {
				t.Fatalf("doctor reports success: %+v", report.Connection)
			}
			got := fmt.Sprintf("%+v\n%+v", report.Connection, report.Findings)
			equal(t, got, stepsWith(report, doctor.Failed)+stepsWith(report, doctor.Suspect), test.steps)
			equal(t, got, string(report.Connection.FailedStep), stepsWith(report, doctor.Failed))
			equal(t, got, report.Findings[0].Code, test.code)
			equal(t, "there is a fix", report.Findings[0].Fix != "" && report.Findings[0].Problem != "", true)
			w.Has(report.Connection.Error, test.quoted)
			w.Lacks(report.Connection.Error, "debug1", "\x1b", "\a")

			if test.name != "no card" { // The agent would wait for the card once more.
				_, status := w.Try("ssh", "-F", w.sshConfig(), "--", host, "true")
				equal(t, "the exit status of a plain ssh", status, report.Connection.ExitStatus)
			}
		})
	}
}

func TestDoctorConnectsToANodeAndToOtherHosts(t *testing.T) {
	w, _ := withValidLogin(t)
	w.startPlainHost("")
	report := w.doctorConnect("node.example.com")
	equal(t, "the steps", stepsWith(report, doctor.Passed), "config route agent card login proxy node certificate login-name session")
	w.prompts(1)
	w.Has(w.Run("hwagent", "doctor", "--connect", "node.example.com"), "ok         the session", "ssh connected and logged in.")
	w.Has(w.exits(1, "", "hwagent", "doctor", "--connect", "stranger@node.example.com"),
		"unchecked  the proxy", "failed     your login name", "  | hwagent: your certificate does not allow", "  fix: ssh ")

	// A problem that does not stop ssh is only a warning.
	w.PCSC.Unplug(testbed.USB1)
	w.Env = append(w.Env, "SSH_AUTH_SOCK="+w.SSHSocket)
	report = w.doctorConnect("plain")
	equal(t, "the verdict", report.OK, true)
	equal(t, "the unused steps", stepsWith(report, doctor.Unused), "card login proxy")
	equal(t, "the finding", report.Findings[0].Code+" "+string(report.Findings[0].Severity), "no-card warning")
}

func TestDoctorFollowsOldAndNewSSH(t *testing.T) {
	old := os.Getenv("HWAGENT_TEST_OLD_OPENSSH")
	for version, folder := range map[string]string{"8.4": old + "/bin", "10.5": os.Getenv("HWAGENT_TEST_NEW_OPENSSH")} {
		t.Run(version, func(t *testing.T) {
			w, _ := withValidLogin(t)
			w.SkipWithout(old != "" && folder != "", "OpenSSH 8.4 and 10.5 (scripts/test installs them)")
			server := w.startPlainHost(`command="echo closed; false"`)
			w.Script("ssh", `export LD_LIBRARY_PATH=`+old+`/lib:$LD_LIBRARY_PATH; exec `+folder+`/ssh "$@"`)
			w.Has(w.Run("sh", "-c", "ssh -V"), "OpenSSH_"+version)
			equal(t, "a node works", w.doctorConnect("node.example.com").OK, true)

			expect := func(step, quoted string) {
				t.Helper()
				report := w.doctorConnect("plain")
				equal(t, "the step", stepsWith(report, doctor.Failed), step)
				w.Has(report.Connection.Error, quoted)
				w.Lacks(report.Connection.Error, "debug1", "OpenSSH_", "Authenticated", "Transferred", "Bytes per second")
			}
			expect("session", "closed")
			w.Write(server.Authorized, nil)
			expect("login-name", "Permission denied (publickey).")
			w.Write(w.Path("home/.ssh/known_hosts"), nil)
			expect("certificate", "Host key verification failed.")
		})
	}
}

func TestDoctorRunsNoneOfTheUsersCommands(t *testing.T) {
	w, _ := withValidLogin(t)
	w.startPlainHost(`command="echo $SSH_ORIGINAL_COMMAND >>` + w.Path("asked") + `"`)
	w.overrideConfig("RemoteCommand reboot-everything\nPermitLocalCommand yes\nLocalCommand touch " + w.Path("local") +
		"\nSessionType none\nForkAfterAuthentication yes\nControlMaster auto\nControlPersist 60\nControlPath " + w.Path("master"))
	report := w.doctorConnect("plain")
	equal(t, "the verdict", report.OK, true)
	equal(t, "the finding", report.Findings[0].Code, "remote-command-skipped")
	equal(t, "what the host was asked to run", w.read(w.Path("asked")), "exit 0\n")
	equal(t, "the LocalCommand ran", exists(w.Path("local")), false)
	equal(t, "a control master remains", exists(w.Path("master")), false)
}

func TestDoctorAcceptsAHostThatOnlyOffersGit(t *testing.T) {
	w, _ := withValidLogin(t)
	w.startPlainHost(`restrict,command="git shell -c \"$SSH_ORIGINAL_COMMAND\""`)
	report := w.doctorConnect("plain")
	equal(t, "the verdict", report.OK, true)
	equal(t, "the finding", report.Findings[0].Code, "git-only")
}

func TestDoctorTriesBothANewAndTheSharedConnection(t *testing.T) {
	w, _ := withValidLogin(t)
	server := w.startPlainHost("")
	w.overrideConfig("ControlMaster auto\nControlPath " + w.Path("master"))
	master := w.Start(w.Command("ssh", "-F", w.sshConfig(), "-N", "plain"))
	w.AwaitSocket(w.Path("master"))
	equal(t, "both work", w.doctorConnect("plain").OK, true)

	authorized := w.read(server.Authorized)
	w.Write(server.Authorized, nil)
	w.ssh("plain", "true")
	equal(t, "the step that the master hides", stepsWith(w.doctorConnect("plain"), doctor.Failed), "login-name")

	w.Write(server.Authorized, []byte(authorized))
	w.Check(master.Process.Signal(syscall.SIGSTOP))
	equal(t, "the finding for a master that hangs", w.doctorConnect("plain").Findings[0].Code, "master-broken")
}

func TestDoctorConnectAllowsPrompts(t *testing.T) {
	w, cluster := withExpiredLoginNoDialogs(t)
	w.startPlainHost("")
	w.Write(w.Path("home/.ssh/known_hosts"), nil)
	w.overrideConfig("BatchMode no")
	w.setTshLoginSteps("password")
	connect := w.Program + " doctor --connect "
	s := w.scriptInTerminal(connect + "node.example.com; " + w.Program + " lock; " + connect + "node.example.com; " + connect + "plain")
	answerPrompt(s, testbed.PINPrompt, testbed.PIN)
	answerPrompt(s, "Enter password", testbed.Password)
	s.Await("ssh connected")
	answerPrompt(s, testbed.PINPrompt, testbed.PIN)
	s.Await("ssh connected")
	answerPrompt(s, "Are you sure", "yes")
	s.Await("ssh connected")
	w.Lacks(s.Shown.String(), testbed.PIN, testbed.Password, "warning:")
	equal(t, "logins", cluster.Logins.Load(), 1)
}

func TestCtrlCMakesDoctorSayWhereSSHHung(t *testing.T) {
	w, _ := withValidLogin(t)
	w.startPlainHost(`command="echo waiting; cat; sleep 100"`)
	s := w.InTerminal(w.Command("hwagent", "doctor", "--connect", "plain"))
	s.Await("waiting")
	s.Press("\x03")
	s.Await("ssh was interrupted")
	equal(t, "exit status", s.Status(), 1)
	equal(t, s.Shown.String(), regexp.MustCompile(`failed.* the session`).MatchString(s.Shown.String()), true)
}

func TestDoctorIgnoresARefusalForAnotherProgram(t *testing.T) {
	w, _ := withValidLogin(t)
	w.User.Cancels()
	w.replaceTsh(`touch "$HOME/dialling"; until test -e "$HOME/go"; do sleep 0.1; done; exit 1`)
	p := w.Start(w.Command("hwagent", "doctor", "--connect", "node.example.com"))
	w.Eventually("tsh runs", func() bool { return exists(w.Path("home/dialling")) })
	w.fails(w.sign(ttl))
	w.Write(w.Path("home/go"), nil)
	p.Await("cannot tell whether at the proxy or at the node")
}

func TestDoctorReportsAMissingSSH(t *testing.T) {
	w, _ := withValidLogin(t)
	w.Env = append(w.Env, "PATH=/nowhere")
	report := w.doctorConnect("plain")
	equal(t, "the step", stepsWith(report, doctor.Failed), "config")
	w.Has(report.Connection.Error, "not found")
}

func TestPlainDoctorSaysThatItDidNotConnect(t *testing.T) {
	w, cluster := withValidLogin(t)
	output := w.Run("hwagent", "doctor", "node.example.com")
	w.Has(output, "No connection was made", "hwagent doctor --connect node.example.com")
	w.Lacks(output, "Nothing is broken")
	w.exits(1, "hwagent doctor --connect stranger@node.example.com", "hwagent", "doctor", "stranger@node.example.com")
	equal(t, "dials", cluster.Dials(), "")
	w.exits(2, "--connect needs a host", "hwagent", "doctor", "--connect")
}

func TestDoctorCompletesHostNames(t *testing.T) {
	w, cluster := withValidLogin(t)
	cluster.Node("edge", "cam", 3022)
	w.refreshNodeLists()
	w.addToConfig("Host nas *.lan !nope\n User me\n")
	complete := func(args ...string) string {
		names, _, _ := strings.Cut(w.Run("hwagent", slices.Concat([]string{"__complete", "doctor"}, args)...), ":")
		return strings.Join(strings.Fields(names), " ")
	}
	equal(t, "all", complete(""), "cam.edge nas node.example.com")
	equal(t, "with a login", complete("--connect", "root@n"), "root@nas root@node.example.com")
	equal(t, "a second host", complete("nas", ""), "")
}
