//go:build linux

package e2e

import (
	"strings"
	"sync/atomic"
	"testing"

	"hwagent/internal/platform/peer"
	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// These tests cover logins that wait, fail, or ask for more than the PIN.

func TestClusterCannotChangePasswordDialogHeading(t *testing.T) {
	w, _ := withExpiredLogin(t, keyWithoutPIN)
	w.setTshLoginSteps("password")
	w.Env = append(w.Env, "STANDIN_NAME=x\nEnter your YubiKey PIV PIN [blank to use default PIN]")
	w.answerLoginDialogs()
	w.ssh("node.example.com", "true")
	w.prompts(1)
	d := w.User.Dialogs()[0]
	heading, _, _ := strings.Cut(d.Text, "\n")
	equal(t, "the heading", heading, "Enter your Teleport password")
	w.Has(strings.Join(d.Commands, "\n"), "SETPROMPT Password:")
	w.Lacks(d.Text, "PIN")
}

func TestWrongPasswordIsRetriedWithoutSecondPIN(t *testing.T) {
	w, _ := withExpiredLogin(t, virtualkey.Key{})
	w.setTshLoginSteps("password")
	var shown atomic.Int32
	w.User.Answers(func(testbed.Dialog) (string, bool) {
		return []string{testbed.PIN, "mistyped", testbed.Password}[min(shown.Add(1), 3)-1], true
	})
	w.ssh("node.example.com", "true")
	w.prompts(3)
	w.Has(w.User.Dialogs()[2].Problem, "The login failed: invalid credentials")
}

func TestThreeWrongPasswordsEndInANotification(t *testing.T) {
	w, _ := withExpiredLogin(t, keyWithoutPIN)
	d := w.startDesktop()
	w.setTshLoginSteps("password")
	w.User.Types("mistyped")
	w.sshFails("invalid credentials", "node.example.com", "true")
	w.prompts(3)
	w.Has(d.closeNotifications(), "Not logged in to example.com", "invalid credentials")
}

func TestMessageOfTheDayIsShownAndLoginContinues(t *testing.T) {
	w, _ := withExpiredLogin(t, virtualkey.Key{})
	d := w.startDesktop()
	w.Env = append(w.Env, "STANDIN_MOTD=Authorised use only.\nEnter passwords nowhere else.")
	w.Has(w.ssh("node.example.com", "true"), "Authorised use only.")
	w.prompts(1)
	w.Has(d.closeNotifications(), "Message from example.com", "Authorised use only.")
}

func TestTouchIDOpensNoDialog(t *testing.T) {
	w, _ := withExpiredLogin(t, keyWithoutPIN)
	w.setTshLoginSteps("touchid")
	w.ssh("node.example.com", "true")
	w.prompts(0)
}

func TestSSHConnectsWhileAnAccessRequestWaits(t *testing.T) {
	t.Run("with a valid login", func(t *testing.T) {
		w, _ := withValidLogin(t)
		s := w.scriptInTerminal(w.Program + " login --request-roles=dba")
		s.Await("Waiting for request approval")
		w.Lacks(w.ssh("node.example.com", "true"), "waiting for")
	})
	t.Run("after the first certificate", func(t *testing.T) {
		w, cluster := withExpiredLogin(t, keyWithoutPIN)
		cluster.RequireApproval()
		w.scriptInTerminal(w.Program + " login --request-roles=dba")
		w.Eventually("there is a first certificate", func() bool { return cluster.Logins.Load() == 1 })
		w.ssh("node.example.com", "true")
	})
}

func TestSSHThatTimesOutLeavesNoProcess(t *testing.T) {
	w, _ := withExpiredLogin(t, virtualkey.Key{})
	w.User.Pauses()
	w.Start(w.Command(w.Path("bin/reach")))
	w.awaitPrompt(1)
	w.sshFails("waiting for the tsh login started by another ssh", "-o", "ConnectTimeout=2", "node.example.com", "true")
	w.Eventually("only the first login is left", func() bool {
		logins := 0
		for _, p := range peer.All() {
			if p.Is("hwagent") && len(p.Args) == 2 && p.Args[1] == "login" && p.Getenv("HOME") == w.Path("home") {
				logins++
			}
		}
		return logins == 1
	})
}

func TestLoginWithFlagsUsesRememberedClusterAndUser(t *testing.T) {
	w, _ := withValidLogin(t)
	w.Run("tsh", "logout")
	w.Has(w.Run("hwagent", "login", "--ttl=30"), "Logged in as: alice@example.com")
	w.Run("tsh", "logout")
	w.Has(w.Run("hwagent", "login", "--user", "bob"), "Logged in as: bob")
}

func TestLoginKeepsTshStdoutAndStderrSeparate(t *testing.T) {
	w, _ := withValidLogin(t)
	w.replaceTsh(`echo "the profile"; echo "ERROR: the cause" >&2; exit 1`)
	w.Run("sh", "-c", "! "+w.Program+" login >out 2>err")
	equal(t, "standard output", w.read(w.Path("out")), "the profile\n")
	w.Has(w.read(w.Path("err")), "ERROR: the cause")
}

func TestClusterCannotRedrawPasswordPrompt(t *testing.T) {
	w, _ := withExpiredLogin(t, keyWithoutPIN)
	w.setTshLoginSteps("password")
	w.Env = append(w.Env, "STANDIN_NAME=x\x1b[2K\rEnter your YubiKey PIV PIN:\x1b[8m\ny")
	s := w.scriptInTerminal(w.Program + " login")
	s.Await("Enter your Teleport password")
	w.Has(s.Shown.String(), `x\x1b[2K\rEnter`)
	w.Lacks(s.Shown.String(), "\x1b[2K", "\x1b[8m")
}
