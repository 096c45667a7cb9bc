//go:build linux

package e2e

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/gravitational/teleport/api/profile"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// These tests cover a login that ssh starts: the conditions that it must handle, and the state that it leaves behind.

var keyWithoutPIN = virtualkey.Key{PIN: virtualkey.PINNever}

func TestLoginSavedUnderLeafReachesRoot(t *testing.T) {
	w, cluster := withExpiredLogin(t, keyWithoutPIN)
	cluster.Login("edge", -time.Minute) // as after `tsh login edge`, the day before
	w.Has(w.Run(w.Path("bin/reach")), "arrived")
	report, codes := w.doctorHost(0, "node.example.com")
	equal(t, "the certificate", filepath.Base(report.Host.Certificate.Path), "edge-cert.pub")
	equal(t, "the findings", codes, "")
}

func TestTeleportVariablesDoNotRedirectTsh(t *testing.T) {
	w, _ := withExpiredLogin(t, keyWithoutPIN)
	w.Env = append(w.Env, "TELEPORT_CLUSTER=other", "TELEPORT_SITE=other", "TELEPORT_PROXY=other.test", "TELEPORT_USER=bob",
		"TELEPORT_IDENTITY_FILE=bot", "TELEPORT_HEADLESS=true", "TELEPORT_RELAY=other.test", "TELEPORT_AUTH=okta")
	w.Has(w.Run(w.Path("bin/reach")), "arrived")
	p := w.profile()
	equal(t, "the profile", strings.Join([]string{p.Username, p.SiteName, p.RelayAddr, p.AuthConnector}, " "), "alice@example.com example.com  okta")
}

func (w *world) profile() *profile.Profile {
	w.t.Helper()
	p, err := profile.FromDir(w.TshHome, testbed.Proxy)
	w.Check(err)
	return p
}

func TestReloginPreservesTshProfiles(t *testing.T) {
	w, _ := withExpiredLogin(t, keyWithoutPIN)
	p := w.profile()
	p.RelayAddr = "relay.example.com"
	w.Check(p.SaveToDir(w.TshHome, false))
	w.addClusters(1)
	output := w.Run(w.Path("bin/reach"))
	w.Has(output, "arrived")
	w.Lacks(output, "WARNING")
	equal(t, "the relay", w.profile().RelayAddr, "relay.example.com")
	equal(t, "the current proxy", w.read(w.TshHome+"/current-profile"), "proxy.c1\n")
}

func TestWaitingSSHRunsStartAfterLoginCompletes(t *testing.T) {
	w, cluster := withExpiredLoginNoDialogs(t)
	approve := cluster.RequireApproval()
	s := w.scriptInTerminal("for i in $(seq 20); do reach & done; wait; echo all done")
	s.Await(testbed.PINPrompt)
	w.Eventually("all ssh runs are waiting", func() bool { return w.countLoginLockUsers() == 20 })
	s.Press(testbed.PIN + "\r")
	w.Eventually("there is a first certificate", func() bool { return cluster.Logins.Load() == 1 })
	late := w.scriptInTerminal("reach")
	late.Await("waiting for the tsh login")
	time.Sleep(2 * time.Second) // No ssh may dial during this time.
	equal(t, "dials before the approval", cluster.Dials(), "")
	approve()
	s.Await("all done")
	late.Await("arrived")
	equal(t, "successful ssh runs", strings.Count(s.Shown.String(), "arrived"), 20)
}

func TestRefusedLoginIsReplacedIfUserAgrees(t *testing.T) {
	w, cluster := withValidLogin(t)
	cluster.RotateUserCA()
	s := w.scriptInTerminal("reach & reach & reach; wait; echo all done")
	s.Await("hwagent: example.com refuses your login")
	s.Await("approved access requests")
	answerPrompt(s, "[y/N] ", "y")
	s.Await("all done")
	equal(t, "successful ssh runs", strings.Count(s.Shown.String(), "arrived"), 3)
	equal(t, "confirmation prompts", strings.Count(s.Shown.String(), "[y/N]"), 1)
	equal(t, "logins", cluster.Logins.Load(), 1)
	w.Lacks(s.Shown.String(), "ERROR", "Logged out")
}

func TestRefusalAloneNeverLogsOut(t *testing.T) {
	const logout = "tsh logout --proxy=proxy.example.com:443 --user=alice@example.com && hwagent login"
	w, _ := withValidLogin(t)
	w.replaceTsh(`echo "$1" >>"$HOME/commands"; echo "ERROR: remote error: tls: bad certificate" >&2; exit 1`)
	w.Has(w.sshFails("refuses your login", "node.example.com", "true"), logout, "access requests")

	s := w.scriptInTerminal("reach; echo status $?")
	answerPrompt(s, "[y/N] ", "")
	s.Await(logout)
	s.Await("status 255")
	w.Lacks(w.read(w.Path("home/commands")), "log")
}

func TestUnanswerableTshPromptIsNeverShown(t *testing.T) {
	for name, c := range map[string]struct {
		cause    func(*world)
		why, fix string
	}{
		"cancelled":   {func(w *world) { w.User.Cancels() }, "the PIN prompt was cancelled", "hwagent unlock"},
		"not running": {func(w *world) { w.agent.Kill() }, "the agent is not running", "hwagent install"},
		"only for ssh": {func(w *world) {
			w.agent.Kill()
			w.serve("--ssh-only")
		}, "no agent signed for tsh", "hwagent doctor"},
	} {
		t.Run(name, func(t *testing.T) {
			w, _ := withValidLogin(t)
			c.cause(w)
			s := w.scriptInTerminal("reach; echo status $?")
			s.Await("status 255")
			for _, output := range []string{s.Shown.String(), w.sshFails("", "node.example.com", "true")} {
				equal(t, "lines with the cause in\n"+output, strings.Count(output, c.why), 1)
				w.Has(output, c.fix)
				w.Lacks(output, "Enter your", "pin cannot be empty")
			}
		})
	}
}

func TestSSHReportsThatItCannotPrompt(t *testing.T) {
	w, _ := withValidLogin(t)
	w.restartWithoutPinentry()
	output := w.sshFails("hwagent: cannot ask for the PIN", "node.example.com", "true")
	w.Has(output, "hwagent unlock")
	w.Lacks(output, "Enter your", "pin cannot be empty")
}

func TestNetworkErrorDoesNotReplaceLogin(t *testing.T) {
	for name, tshError := range map[string]string{
		"a network that resets": "opening proxy stream: rpc error: code = Unavailable desc = read: connection reset by peer",
		"a captive portal":      "tls: failed to verify certificate: x509: certificate signed by unknown authority",
	} {
		t.Run(name, func(t *testing.T) {
			w, _ := withValidLogin(t)
			w.replaceTsh(`echo "$1" >>"$HOME/commands"; echo "ERROR: ` + tshError + `" >&2; exit 1`)
			equal(t, "times that tsh is quoted", strings.Count(w.sshFails("", "node.example.com", "true"), tshError), 1)
			w.Lacks(w.read(w.Path("home/commands")), "log")
		})
	}
}

func TestTshInheritsSSHPipesAndExitsWithSSH(t *testing.T) {
	w, _ := withValidLogin(t)
	w.replaceTsh(`readlink /proc/$$/fd/0 /proc/$PPID/fd/0 /proc/$$/fd/1 /proc/$PPID/fd/1 | uniq | wc -l >&2; echo "pid $$." >&2; exec sleep 100`)
	output := w.sshFails("timed out", "-o", "ConnectTimeout=3", "node.example.com", "true")
	var pipes, pid int
	_, err := fmt.Sscanf(output, "%d\npid %d.", &pipes, &pid)
	w.Check(err)
	equal(t, "pipes", pipes, 2)
	w.Eventually("tsh has ended", func() bool { return !exists(fmt.Sprint("/proc/", pid)) })
}

func TestDisallowedLoginNameCausesNoPrompt(t *testing.T) {
	w, cluster := withExpiredLogin(t, virtualkey.Key{})
	advice := "ssh " + testbed.Account() + "@node.example.com"
	s := w.scriptInTerminal("reach -l stranger")
	s.Await(advice) // The next certificate may admit more names, so the login still starts.
	s.Await("hwagent: logged in to example.com")
	s.Status()

	w.Run("hwagent", "lock")
	w.Has(w.sshFails("does not allow the login stranger", "stranger@node.example.com", "true"), advice)
	w.prompts(1) // Only the login has prompted.
	equal(t, "dials", cluster.Dials(), "")
}
