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
	w := running(t, virtualkey.Key{})
	for how, cancel := range map[string]func(){
		"Escape":     func() { w.press(testbed.PIN, "Escape") },
		"the button": func() { w.press(testbed.PIN, "Tab", "Tab", "Return") },
		"closing":    func() { w.press(testbed.PIN); w.run(0, standin, "send", wmClose, "0") },
	} {
		done := w.sign()
		w.dialog("Enter the PIN")
		cancel()
		if w.result(done) == nil {
			t.Fatal("signed after " + how)
		}
	}
	w.awaitLog("outcome=declined", 3)

	conn := w.Dial(w.SSHSocket)
	go func() { _ = testbed.SignSSH(agent.NewClient(conn), w.key.SSH()) }()
	w.dialog("Enter the PIN")
	w.press(testbed.PIN)
	conn.Close()
	w.awaitNoDialog()
	if slices.ContainsFunc(w.card.Log(), virtualkey.Command.IsPINTry) {
		t.Fatal("a PIN reached the card")
	}
}

func TestWindowsOnlyAllowConfirms(t *testing.T) {
	w := running(t, virtualkey.Key{PIN: virtualkey.PINNever}, "--forwarding", "confirm")
	jump, inner := w.StartSSHD("jump"), w.StartSSHD("inner")
	hop := func() *testbed.Process {
		p := w.ssh(jump.Args("ssh -F "+inner.Config+" inner echo in", "-A"))
		w.Has(w.dialog("Let another machine sign"), "Forwarded: by ssh -A", "Allow", "Deny")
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
		w.Has(w.ends(p, 255), "agent refused")
	}
	w.awaitLog("forwarded=true outcome=declined", 4)
	hop().Kill()
	w.awaitNoDialog()
	w.Lacks(w.agent.Output.String(), "forwarded=true outcome=signed")

	p := hop()
	w.press("", "Tab", "space")
	w.Has(w.ends(p, 0), "in\n")
}

func TestWindowsADialogThatCannotOpenIsANo(t *testing.T) {
	w := newPC(t)
	w.logIn(virtualkey.Key{PIN: virtualkey.PINNever})
	w.Env = append(w.Env, "DISPLAY=")
	w.serve("--forwarding", "confirm")
	jump, inner := w.StartSSHD("jump"), w.StartSSHD("inner")
	w.Has(w.ends(w.ssh(jump.Args("ssh -F "+inner.Config+" inner echo in", "-A")), 255), "agent refused")
	w.awaitLog("cannot ask for confirmation: a Windows dialog: cannot make a window", 1)
}

func TestWindowsTouchNotice(t *testing.T) {
	w := running(t, virtualkey.Key{PIN: virtualkey.PINNever, Touch: virtualkey.TouchAlways})
	finger := make(chan bool)
	defer close(finger)
	w.card.SetFinger(func() bool { return <-finger })
	done := w.sign()
	w.Eventually("the notice shows", func() bool { return strings.Contains(w.run(0, standin, "notices"), "example.com") })
	finger <- true
	w.Check(w.result(done))
	// The one window that stays hears of a screen lock.
	w.Eventually("the notice is gone", func() bool { return w.run(0, standin, "notices") == "windows: 1\n" })
}

func TestWindowsDialogLeavesNoPINInMemory(t *testing.T) {
	w := running(t, virtualkey.Key{})
	done := w.sign()
	w.dialog("Enter the PIN")
	w.press(testbed.PIN)
	w.Eventually("the scan finds the PIN in the open dialog", func() bool { return w.copiesOfPIN() > 0 })
	w.press("", "Escape")
	if w.result(done) == nil || w.copiesOfPIN() > 0 {
		t.Fatal("a cancelled dialog has signed, or left the PIN behind")
	}
	w.signWithPIN()
	if n := w.copiesOfPIN(); n > 0 {
		t.Fatalf("the PIN is in memory %d times", n)
	}
}

// copiesOfPIN looks through the agent's writable memory, for UTF-8 and UTF-16.
func (w *pc) copiesOfPIN() (n int) {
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
		var rights string
		if _, err := fmt.Sscanf(line, "%x-%x %s", &start, &end, &rights); err == nil && rights[1] == 'w' {
			region := make([]byte, end-start)
			size, _ := memory.ReadAt(region, start)
			n += bytes.Count(region[:size], []byte(testbed.PIN)) + bytes.Count(region[:size], []byte(wide))
		}
	}
	return n
}
