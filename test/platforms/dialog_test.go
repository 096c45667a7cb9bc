//go:build linux && platforms

package platforms

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh/agent"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

const wmClose = "0x10"

func TestWindowsPINDialogCancelled(t *testing.T) {
	w := startAgent(t, virtualkey.Key{})
	for how, cancel := range map[string]func(){
		"Escape":     func() { w.press(testbed.PIN, "Escape") },
		"the button": func() { w.press(testbed.PIN, "Tab", "Tab", "Return") },
		"closing":    func() { w.press(testbed.PIN); w.run(0, standin, "send", wmClose, "0") },
	} {
		done := w.sign()
		w.awaitDialog("Enter the PIN")
		cancel()
		if w.awaitResult(done) == nil {
			t.Fatal("signed after " + how)
		}
	}
	w.awaitLog("outcome=declined", 3)

	conn := w.Dial(w.SSHSocket)
	go func() { _ = testbed.SignSSH(agent.NewClient(conn), w.key.SSH()) }()
	w.awaitDialog("Enter the PIN")
	w.press(testbed.PIN)
	conn.Close()
	w.awaitNoDialog()
	if slices.ContainsFunc(w.card.Log(), virtualkey.Command.IsPINTry) {
		t.Fatal("a PIN reached the card")
	}
}

func TestWindowsOnlyTheAllowButtonConfirms(t *testing.T) {
	w := startAgent(t, virtualkey.Key{PIN: virtualkey.PINNever}, "--forwarding", "confirm")
	jump, inner := w.StartSSHD("jump"), w.StartSSHD("inner")
	hop := func() *testbed.Process {
		p := w.ssh(jump.Args("ssh -F "+inner.Config+" inner echo in", "-A"))
		w.Has(w.awaitDialog("Let another machine sign"), "Forwarded: by ssh -A", "Allow", "Deny")
		return p
	}
	for _, refuse := range []func(){
		func() { w.press("", "Return") },
		func() { w.press("yes", "alt+y", "alt+a", "a", "space") },
		func() { w.press("", "Escape") },
		func() { w.run(0, standin, "send", wmClose, "0") },
	} {
		p := hop()
		refuse()
		w.Has(w.expectExit(p, 255), "agent refused")
	}
	w.awaitLog("forwarded=true outcome=declined", 4)
	hop().Kill()
	w.awaitNoDialog()
	w.Lacks(w.agent.Output.String(), "forwarded=true outcome=signed")

	p := hop()
	w.press("", "Tab", "space")
	w.Has(w.expectExit(p, 0), "in\n")
}

func TestWindowsADialogThatCannotOpenDenies(t *testing.T) {
	w := newWineMachine(t)
	w.logIn(virtualkey.Key{PIN: virtualkey.PINNever})
	w.Env = append(w.Env, "DISPLAY=")
	w.serve("--forwarding", "confirm")
	jump, inner := w.StartSSHD("jump"), w.StartSSHD("inner")
	w.Has(w.expectExit(w.ssh(jump.Args("ssh -F "+inner.Config+" inner echo in", "-A")), 255), "agent refused")
	w.awaitLog("cannot ask for confirmation: a Windows dialog: cannot create a window", 1)
}

func TestWindowsTouchNotification(t *testing.T) {
	w := startAgent(t, virtualkey.Key{PIN: virtualkey.PINNever, Touch: virtualkey.TouchAlways})
	touch := make(chan bool)
	defer close(touch)
	w.card.SetTouchFunc(func() bool { return <-touch })
	done := w.sign()
	w.Eventually("the notification shows", func() bool { return strings.Contains(w.run(0, standin, "notices"), "example.com") })
	touch <- true
	w.Check(w.awaitResult(done))
	// The remaining window is the one that listens for a screen lock.
	w.Eventually("the notification is gone", func() bool { return w.run(0, standin, "notices") == "windows: 1\n" })
}

func TestWindowsDialogLeavesNoPINInMemory(t *testing.T) {
	w := startAgent(t, virtualkey.Key{})
	done := w.sign()
	w.awaitDialog("Enter the PIN")
	w.press(testbed.PIN)
	w.Eventually("the scan finds the PIN in the open dialog", func() bool { return w.copiesOfPIN() > 0 })
	w.press("", "Escape")
	if w.awaitResult(done) == nil || w.copiesOfPIN() > 0 {
		t.Fatal("a cancelled dialog has signed, or left the PIN behind")
	}
	w.signWithPIN()
	if n := w.copiesOfPIN(); n > 0 {
		t.Fatalf("the PIN is in memory %d times", n)
	}
}

// copiesOfPIN counts the copies of the PIN in the agent's writable memory, in UTF-8 and in UTF-16.
func (w *wineMachine) copiesOfPIN() (n int) {
	w.t.Helper()
	folder := fmt.Sprint("/proc/", w.agent.Process.Pid)
	maps, err := os.ReadFile(folder + "/maps")
	w.Check(err)
	memory, err := os.Open(folder + "/mem")
	w.Check(err)
	defer memory.Close()
	wide := strings.Join(strings.Split(testbed.PIN, ""), "\x00")
	for line := range strings.Lines(string(maps)) {
		var start, end int64
		var permissions string
		if _, err := fmt.Sscanf(line, "%x-%x %s", &start, &end, &permissions); err == nil && permissions[1] == 'w' {
			region := make([]byte, end-start)
			size, _ := memory.ReadAt(region, start)
			n += bytes.Count(region[:size], []byte(testbed.PIN)) + bytes.Count(region[:size], []byte(wide))
		}
	}
	return n
}
