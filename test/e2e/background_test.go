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

// An editorDesktop is a desktop with a window manager, on which the user types into an editor's window.
type editorDesktop struct {
	desktop
	cluster *testbed.Teleport
}

// newEditorDesktop returns a desktop with a valid login, no cached PIN, and a repository whose remote is on a node.
func newEditorDesktop(t *testing.T) editorDesktop {
	t.Helper()
	w, cluster := withExpiredLogin(t, virtualkey.Key{})
	cluster.Login("", 0)
	d := w.startDesktop()
	w.Env = append(w.Env, d.display, "GIT_SSH_COMMAND=ssh -F "+w.sshConfig())
	w.Start(w.Command("openbox", "--startup", "touch "+w.Path("wm-runs")))
	w.Eventually("the window manager runs", func() bool { return exists(w.Path("wm-runs")) })
	w.Start(w.Command("xterm", "-T", "editor", "-e", "sh", "-c", "stty -icanon; cat >typed"))
	w.Run("xdotool", "search", "--sync", "--onlyvisible", "--name", "^editor$", "windowactivate", "--sync")
	w.Eventually("the editor is reading input", func() bool { return exists(w.Path("typed")) })
	w.restartWithoutPinentry() // The agent now finds the real pinentry.

	w.Run("git", "init", "-q", "--bare", "remote")
	w.Run("git", "init", "-q", "repo")
	w.Run("git", "-C", "repo", "-c", "user.name=A", "-c", "user.email=a@example.com", "commit", "-q", "--allow-empty", "-m", "first")
	w.Run("git", "-C", "repo", "remote", "add", "origin", "node.example.com:"+w.Path("remote"))
	return editorDesktop{d, cluster}
}

func (e editorDesktop) fetch() *testbed.Process {
	return e.Start(e.Command("git", "-C", "repo", "fetch"))
}

func (e editorDesktop) push() *testbed.Process {
	return e.Start(e.Command("git", "-C", "repo", "push", "origin", "HEAD"))
}

// typeInEditor types for about two seconds, which is long enough for a dialog to steal the focus. It checks that the
// editor received every key, and that the card received no PIN.
func (e editorDesktop) typeInEditor() {
	e.t.Helper()
	const keys = "git pull\nmake test\ngit status\n"
	before := e.read(e.Path("typed"))
	e.Run("xdotool", "type", "--delay", "120", strings.ReplaceAll(keys, "\n", "\r"))
	e.Eventually("the editor has received every key", func() bool { return e.read(e.Path("typed")) == before+keys })
	equal(e.t, "PINs sent to the card", e.pinsSent(), 0)
}

func (e editorDesktop) clickNotification() {
	e.awaitNotifications(1)
	e.Check(e.dunst().Call("org.dunstproject.cmd0.NotificationAction", 0, uint32(0)).Err)
}

func (e editorDesktop) enterPIN() {
	e.awaitDialog()
	e.press("type", testbed.PIN)
	e.Run("xdotool", "key", "Return")
}

// failsQuietly checks that a fetch fails with advice, and shows no notification.
func (e editorDesktop) failsQuietly(advice string) {
	e.t.Helper()
	before := e.pastNotifications()
	fetch := e.fetch()
	equal(e.t, "exit status", fetch.Status(), 128)
	e.Has(fetch.Output.String(), advice)
	equal(e.t, "notifications", e.pastNotifications(), before)
}

func TestBackgroundRequestStealsNoKeystrokes(t *testing.T) {
	e := newEditorDesktop(t)
	fetch := e.fetch()
	e.Eventually("the request waits", func() bool { return strings.Contains(e.Run("hwagent", "status", "--json"), `"waiting": 1`) })
	e.typeInEditor()
	e.Has(e.closeNotifications(), "Your YubiKey needs its PIN", "git -C repo fetch")
	equal(t, "exit status", fetch.Status(), 128)
	e.failsQuietly("hwagent unlock")

	push := e.push()
	e.clickNotification()
	e.enterPIN()
	equal(t, "exit status", push.Status(), 0)

	// Entering the PIN has cleared the dismissal. `hwagent unlock` also completes a waiting request.
	e.Run("hwagent", "lock")
	fetch = e.fetch()
	e.awaitNotifications(1)
	e.runWithInput(0, testbed.PIN+"\n", "unlock")
	equal(t, "exit status", fetch.Status(), 0)
	e.awaitNotifications(0)
}

func TestTerminalCommandAlwaysPrompts(t *testing.T) {
	e := newEditorDesktop(t)
	fetch := e.fetch()
	e.closeNotifications()
	equal(t, "exit status", fetch.Status(), 128)

	push := e.push()
	e.awaitNotifications(1)
	s := e.scriptInTerminal("git -C repo fetch; echo status $?")
	e.enterPIN()
	s.Await("status 0")
	equal(t, "exit status of the request that waited", push.Status(), 0)
	e.awaitNotifications(0)
}

func TestBackgroundLoginStealsNoKeystrokes(t *testing.T) {
	e := newEditorDesktop(t)
	e.cluster.Login("", -time.Hour)
	fetch := e.fetch()
	e.awaitNotifications(1)
	e.typeInEditor()
	e.Has(e.closeNotifications(), "Your Teleport login has expired", "git -C repo fetch")
	equal(t, "exit status", fetch.Status(), 128)
	e.failsQuietly("run: hwagent login")

	push := e.push()
	e.clickNotification()
	e.enterPIN()
	equal(t, "exit status", push.Status(), 0)

	// A command on a terminal does not wait for the notification to be clicked. Its login also unblocks the fetch.
	e.cluster.Login("", -time.Hour)
	fetch = e.fetch()
	e.awaitNotifications(1)
	s := e.scriptInTerminal("reach")
	e.enterPIN()
	s.Await("arrived")
	equal(t, "exit status", fetch.Status(), 0)
	e.awaitNotifications(0)
}

func TestBackgroundConfirmationStealsNoKeystrokes(t *testing.T) {
	e := newEditorDesktop(t)
	e.keygen("careful", "ed25519")
	e.Env = append(e.Env, "SSH_AUTH_SOCK="+e.SSHSocket)
	e.Run("ssh-add", "-c", "careful")
	use := e.Start(e.Command("ssh-add", "-T", "careful.pub"))
	e.awaitNotifications(1)
	e.typeInEditor()
	e.Has(e.closeNotifications(), "needs your confirmation")
	equal(t, "exit status", use.Status(), 1)
}

func TestDismissedDialogIsNotRepeatedWithoutNotifications(t *testing.T) {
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

func TestPinentryScriptIsAlwaysRun(t *testing.T) {
	w, _ := withValidLogin(t)
	d := w.startDesktop()
	w.Env = append(w.Env, d.display)
	w.User.Cancels()
	w.sshFails("cancelled", "node.example.com", "true")
	w.User.Types(testbed.PIN)
	w.ssh("node.example.com", "true")
	equal(t, "notifications", d.pastNotifications(), "")
}
