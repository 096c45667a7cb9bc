//go:build linux

package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"

	"hwagent/internal/control"
	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// A screen wraps a testbed.Screen with helpers that need its world.
type screen struct {
	*testbed.Screen
	w        *world
	keyboard *os.File
	shown    *testbed.Buffer
}

func (w *world) inTerminal(cmd *exec.Cmd) *screen {
	w.t.Helper()
	s := w.InTerminal(cmd)
	return &screen{Screen: s, w: w, keyboard: s.Keyboard, shown: &s.Shown}
}

func (s *screen) await(text string) {
	s.w.t.Helper()
	s.Await(text)
}

// awaitInAnyOrder is like await, for text that may appear before or after the text that is awaited next.
func (s *screen) awaitInAnyOrder(text string) {
	s.w.t.Helper()
	from := s.Seen
	s.await(text)
	s.Seen = from
}

func (s *screen) answer(prompt, keys string) {
	s.w.t.Helper()
	s.await(prompt)
	s.Press(keys + "\r")
}

// runWithInput runs hwagent with input on a pipe, checks its exit status, and returns its output.
func (w *world) runWithInput(status int, input string, args ...string) string {
	w.t.Helper()
	cmd := w.Command("hwagent", args...)
	cmd.Stdin = strings.NewReader(input)
	p := w.Start(cmd)
	if got := p.Status(); got != status {
		w.t.Fatalf("hwagent %q: exit status %d, want %d:\n%s", args, got, status, &p.Output)
	}
	return p.Output.String()
}

func (w *world) status() (s control.Status) {
	w.t.Helper()
	w.Check(json.Unmarshal([]byte(w.Run("hwagent", "status", "--json")), &s))
	return s
}

func TestPromptOnTheAgentsTerminal(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{Touch: virtualkey.TouchAlways})
	s := w.inTerminal(w.Command("hwagent", "serve"))
	s.await("msg=ready")
	done := background(func() error { return w.sign(ttl) })
	s.answer(testbed.PINPrompt, "\x03") // Ctrl-C ends the prompt, but not the agent.
	w.refused(<-done, codes.Aborted, "cancelled")

	touch := make(chan bool)
	w.card.SetTouchFunc(func() bool { return <-touch })
	request := w.key.Request(ttl)
	request.Command = "tsh \x1b[2J\x1b]0;owned\a\r\nFAKE \u202e"
	client := w.GRPC()
	done = background(func() error {
		_, err := client.Sign(t.Context(), request)
		return err
	})
	s.await(`For: tsh \x1b[2J\x1b]0;owned\a\r\nFAKE \u202e`)
	s.answer(testbed.PINPrompt, "oops\x15"+testbed.PIN+"x\x7f")
	s.await("Touch your YubiKey\r\n")
	touch <- true
	w.Check(<-done)
	s.await("msg=signed")
	w.Lacks(s.shown.String(), testbed.PIN, "oops", "\x1b", "\a", "\u202e")
}

func TestRealPinentryOnATerminal(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	s := w.inTerminal(w.Command("hwagent", "serve", "--pinentry", w.Tool("pinentry-curses")))
	s.await("msg=ready")
	done := background(func() error { return w.sign(ttl) })
	s.await("alice@example.com")
	s.answer("<Cancel>", "111111")
	s.await("Wrong PIN. 2 tries left.")
	s.answer("<Cancel>", testbed.PIN)
	w.Check(<-done)
	w.Lacks(s.shown.String(), testbed.PIN)
}

func TestNoWayToPromptAndUnlock(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	w.agent = w.ServeCommand(w.Command("hwagent", "serve"))
	w.refused(w.sign(ttl), codes.FailedPrecondition, "hwagent unlock")

	w.Has(w.runWithInput(1, "\n", "unlock"), "empty")
	w.Has(w.runWithInput(1, "111111\n", "unlock"), "wrong PIN, tries left: 2")
	w.Has(w.runWithInput(1, "222222\r\n", "unlock"), "2 tries left")
	w.Has(w.runWithInput(1, "333333\n", "unlock"), "will not use a PIN from a pipe")
	s := w.inTerminal(w.Command("hwagent", "unlock"))
	s.await("LAST TRY")
	s.answer("PIN of YubiKey 12345678: ", "")
	s.await("the PIN is empty")
	s.answer("PIN of YubiKey 12345678: ", testbed.PIN)
	s.await("cached for 15m")
	equal(t, "exit status", s.Status(), 0)
	w.Lacks(s.shown.String(), testbed.PIN)
	w.awaitLoggedOut()
	w.Check(w.sign(ttl))

	w.NewCard(testbed.USB2, virtualkey.Config{})
	w.Eventually("both cards are known", func() bool { return len(w.status().Cards) == 2 })
	w.Has(w.runWithInput(1, "", "unlock"), "--serial")
	w.Has(w.runWithInput(0, testbed.PIN, "unlock", "--serial", "12345679"), "5 seconds only")
}

func TestPipedUnlockNoticesTryLostWhileWaiting(t *testing.T) {
	w := running(t)
	cmd := w.Command("hwagent", "unlock")
	pipe, err := cmd.StdinPipe()
	w.Check(err)
	p := w.Start(cmd)
	p.Await("PIN of YubiKey")
	w.card.SetPIN(testbed.PIN, 1)
	fmt.Fprintln(pipe, "111111")
	equal(t, "exit status and tries", [2]int{p.Status(), w.card.Tries()}, [2]int{1, 1})
}

func TestUnlockWarnsOfLastTryReachedDuringPrompt(t *testing.T) {
	w := running(t)
	s := w.inTerminal(w.Command("hwagent", "unlock"))
	s.await("PIN of YubiKey 12345678: ")
	w.card.SetPIN(testbed.PIN, 1)
	s.press("111111\r")
	s.await("LAST TRY")
	s.answer("PIN of YubiKey 12345678: ", testbed.PIN)
	equal(t, "exit status and tries", [2]int{s.Status(), w.card.Tries()}, [2]int{0, 3})
}

func TestUnlockAnswersAnOpenPrompt(t *testing.T) {
	w := running(t)
	w.User.Pauses()
	done := background(func() error { return w.sign(ttl) })
	dialog := w.awaitPrompt(1)
	w.runWithInput(0, testbed.PIN+"\n", "unlock")
	w.Check(<-done)
	w.awaitClosed(dialog)
}

func TestPromptsFallBackInOrder(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	askpass := w.Script("askpass", `echo "$1" > asked; test -e refuse && exit 1; echo '`+testbed.PIN+`'`)
	w.Env = append(w.Env, "SSH_ASKPASS_REQUIRE=force", "SSH_ASKPASS="+askpass)
	// This script is not a pinentry, and its output must stay out of the log.
	w.serve("--pinentry", w.Script("broken", "echo '"+testbed.PIN+"'"))
	w.Check(w.sign(ttl))
	w.Has(w.read(w.Path("asked")), "YubiKey 12345678", "tsh ssh node1")
	w.awaitLog("does not speak pinentry's protocol", 1)
	w.Run("hwagent", "lock")
	w.Write(w.Path("refuse"), nil)
	w.refused(w.sign(ttl), codes.Aborted, "cancelled")
}

func TestColourOnlyOnATerminal(t *testing.T) {
	w := running(t)
	for _, command := range []string{"status", "doctor"} {
		w.Lacks(w.Run("hwagent", command), "\x1b")
		for env, coloured := range map[string]bool{"NO_COLOR=": true, "NO_COLOR=1": false, "TERM=dumb": false} {
			cmd := w.Command("hwagent", command)
			cmd.Env = append(cmd.Env, env)
			s := w.inTerminal(cmd)
			s.await(map[string]string{"status": "none yet", "doctor": "Nothing is broken"}[command])
			equal(t, "colour with "+env, strings.Contains(s.shown.String(), "\x1b["), coloured)
		}
	}
	w.prompts(0)
}
