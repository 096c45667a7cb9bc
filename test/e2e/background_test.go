//go:build linux

package e2e

import (
	"strings"
	"testing"
	"time"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// These tests are about programs that need the PIN while the user types in another window.

// An office is a desktop with a window manager, on which the user types into an editor's window.
type office struct {
	desktop
	cluster *testbed.Teleport
}

// inOffice has a valid login, no cached PIN, and a repository whose remote is on a node.
func inOffice(t *testing.T) office {
	t.Helper()
	w, cluster := withExpiredLogin(t, virtualkey.Key{})
	cluster.Login("", 0)
	d := w.startDesktop()
	w.Env = append(w.Env, d.display, "GIT_SSH_COMMAND=ssh -F "+w.sshConfig())
	w.Start(w.Command("openbox", "--startup", "touch "+w.Path("wm-runs")))
	w.Eventually("the window manager runs", func() bool { return exists(w.Path("wm-runs")) })
	w.Start(w.Command("xterm", "-T", "editor", "-e", "sh", "-c", "stty -icanon; cat >typed"))
	w.Run("xdotool", "search", "--sync", "--onlyvisible", "--name", "^editor$", "windowactivate", "--sync")
	w.Eventually("the editor reads", func() bool { return exists(w.Path("typed")) })
	w.restartWithoutPinentry() // The agent now finds the real pinentry.

	w.Run("git", "init", "-q", "--bare", "remote")
	w.Run("git", "init", "-q", "repo")
	w.Run("git", "-C", "repo", "-c", "user.name=A", "-c", "user.email=a@example.com", "commit", "-q", "--allow-empty", "-m", "first")
	w.Run("git", "-C", "repo", "remote", "add", "origin", "node.example.com:"+w.Path("remote"))
	return office{d, cluster}
}

func (o office) fetch() *testbed.Process { return o.Start(o.Command("git", "-C", "repo", "fetch")) }

func (o office) push() *testbed.Process {
	return o.Start(o.Command("git", "-C", "repo", "push", "origin", "HEAD"))
}

// typeInEditor types for about two seconds, which is time enough for a dialog to take the keyboard.
func (o office) typeInEditor() {
	o.t.Helper()
	const keys = "git pull\nmake test\ngit status\n"
	before := o.read(o.Path("typed"))
	o.Run("xdotool", "type", "--delay", "120", strings.ReplaceAll(keys, "\n", "\r"))
	o.Eventually("the editor has every key", func() bool { return o.read(o.Path("typed")) == before+keys })
	equal(o.t, "PINs sent to the card", o.pinsSent(), 0)
}

func (o office) clickNotification() {
	o.awaitNotifications(1)
	o.Check(o.dunst().Call("org.dunstproject.cmd0.NotificationAction", 0, uint32(0)).Err)
}

func (o office) enterPIN() {
	o.awaitDialog()
	o.press("type", testbed.PIN)
	o.Run("xdotool", "key", "Return")
}

// failsQuietly checks that a fetch fails with advice, and shows no notification.
func (o office) failsQuietly(advice string) {
	o.t.Helper()
	before := o.pastNotifications()
	fetch := o.fetch()
	equal(o.t, "exit status", fetch.Status(), 128)
	o.Has(fetch.Output.String(), advice)
	equal(o.t, "notifications", o.pastNotifications(), before)
}

func TestABackgroundRequestTakesNoKeys(t *testing.T) {
	o := inOffice(t)
	fetch := o.fetch()
	o.Eventually("the request waits", func() bool { return strings.Contains(o.Run("hwagent", "status", "--json"), `"waiting": 1`) })
	o.typeInEditor()
	o.Has(o.closeNotifications(), "Your YubiKey needs its PIN", "git -C repo fetch")
	equal(t, "exit status", fetch.Status(), 128)
	o.failsQuietly("hwagent unlock")

	push := o.push()
	o.clickNotification()
	o.enterPIN()
	equal(t, "exit status", push.Status(), 0)

	// The PIN has ended the dismissal, and `hwagent unlock` serves a request that waits.
	o.Run("hwagent", "lock")
	fetch = o.fetch()
	o.awaitNotifications(1)
	o.runWithInput(0, testbed.PIN+"\n", "unlock")
	equal(t, "exit status", fetch.Status(), 0)
	o.awaitNotifications(0)
}

func TestACommandOnATerminalIsAlwaysAsked(t *testing.T) {
	o := inOffice(t)
	fetch := o.fetch()
	o.closeNotifications()
	equal(t, "exit status", fetch.Status(), 128)

	push := o.push()
	o.awaitNotifications(1)
	s := o.scriptInTerminal("git -C repo fetch; echo status $?")
	o.enterPIN()
	s.Await("status 0")
	equal(t, "exit status of the request that waited", push.Status(), 0)
	o.awaitNotifications(0)
}

func TestABackgroundLoginTakesNoKeys(t *testing.T) {
	o := inOffice(t)
	o.cluster.Login("", -time.Hour)
	fetch := o.fetch()
	o.awaitNotifications(1)
	o.typeInEditor()
	o.Has(o.closeNotifications(), "Your Teleport login has ended", "git -C repo fetch")
	equal(t, "exit status", fetch.Status(), 128)
	o.failsQuietly("run: hwagent login")

	push := o.push()
	o.clickNotification()
	o.enterPIN()
	equal(t, "exit status", push.Status(), 0)

	// A command on a terminal does not wait behind the notification, and its login serves both.
	o.cluster.Login("", -time.Hour)
	fetch = o.fetch()
	o.awaitNotifications(1)
	s := o.scriptInTerminal("reach")
	o.enterPIN()
	s.Await("arrived")
	equal(t, "exit status", fetch.Status(), 0)
	o.awaitNotifications(0)
}

func TestABackgroundConfirmationTakesNoKeys(t *testing.T) {
	o := inOffice(t)
	o.keygen("careful", "ed25519")
	o.Env = append(o.Env, "SSH_AUTH_SOCK="+o.SSHSocket)
	o.Run("ssh-add", "-c", "careful")
	use := o.Start(o.Command("ssh-add", "-T", "careful.pub"))
	o.awaitNotifications(1)
	o.typeInEditor()
	o.Has(o.closeNotifications(), "needs your confirmation")
	equal(t, "exit status", use.Status(), 1)
}

func TestWithoutNotificationsADismissedDialogIsNotRepeated(t *testing.T) {
	w, _ := withValidLogin(t)
	w.Script("pinentry-gnome3", "exec "+w.Path("bin/pinentry"))
	w.Env = append(w.Env, "DISPLAY=:77")
	w.restartWithoutPinentry()
	w.User.Cancels()
	w.sshFails("cancelled", "node.example.com", "true")
	w.sshFails("hwagent unlock", "node.example.com", "true")
	w.prompts(1)

	w.User.Types(testbed.PIN)
	w.ssh("node.example.com", "echo another command")
	w.prompts(2)
}

func TestAPinentryScriptIsAlwaysAsked(t *testing.T) {
	w, _ := withValidLogin(t)
	d := w.startDesktop()
	w.Env = append(w.Env, d.display)
	w.User.Cancels()
	w.sshFails("cancelled", "node.example.com", "true")
	w.User.Types(testbed.PIN)
	w.ssh("node.example.com", "true")
	equal(t, "notifications", d.pastNotifications(), "")
}
