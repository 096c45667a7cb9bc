//go:build linux

// Package e2e tests the built binary against the real pcscd, OpenSSH, pinentry and Teleport's client library. The card,
// the user, tsh and its cluster are simulated: see docs/testing.md.
package e2e

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"hwagent/internal/pin"
	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// ttl is the PIN cache TTL of the default login.
const ttl = 15 * time.Minute

func TestMain(m *testing.M) { os.Exit(testbed.Main(m.Run)) }

// A world is one test's own environment: a testbed, and the card, login and agent that the test has set up in it.
type world struct {
	*testbed.Bed
	t       *testing.T
	card    *virtualkey.Card
	key     testbed.Slot
	login   testbed.Login
	agent   *testbed.Process
	cluster *testbed.Teleport // set only by headless
}

// newWorld returns a world without a card, a login or an agent. It marks the test as parallel.
func newWorld(t *testing.T) *world {
	t.Helper()
	t.Parallel()
	return &world{Bed: testbed.ForTest(t), t: t}
}

// loggedIn returns a world that has a card with key in slot 9e, and a login with a 15-minute TTL.
func loggedIn(t *testing.T, config virtualkey.Config, key virtualkey.Key) *world {
	t.Helper()
	w := newWorld(t)
	w.card = w.NewCard(testbed.USB1, config)
	w.key = w.NewKey(w.card, 0x9e, key)
	w.login = w.Login(w.key, testbed.Login{TTL: ttl})
	return w
}

// running is like loggedIn with the default card and key, and also starts the agent with args.
func running(t *testing.T, args ...string) *world {
	t.Helper()
	return loggedIn(t, virtualkey.Config{}, virtualkey.Key{}).serve(args...)
}

// onFirmware runs a subtest for each firmware version, with the default key and a running agent.
func onFirmware(t *testing.T, versions [][3]byte, test func(t *testing.T, w *world)) {
	for _, firmware := range versions {
		t.Run(fmt.Sprint(firmware), func(t *testing.T) {
			test(t, loggedIn(t, virtualkey.Config{Firmware: firmware}, virtualkey.Key{}).serve())
		})
	}
}

// serve starts the agent with args.
func (w *world) serve(args ...string) *world {
	w.t.Helper()
	w.agent = w.Serve(args...)
	return w
}

// sign requests a signature over gRPC, as tsh does.
func (w *world) sign(ttl time.Duration) error { return w.signWith(w.key, ttl) }

func (w *world) signWith(key testbed.Slot, ttl time.Duration) error {
	client := w.GRPC()
	defer client.Close()
	return client.SignWith(w.t.Context(), key, ttl)
}

// signSSH requests a signature over the SSH socket.
func (w *world) signSSH(key ssh.PublicKey) error {
	conn := w.Dial(w.SSHSocket)
	defer conn.Close()
	return testbed.SignSSH(agent.NewClient(conn), key)
}

// list returns the comments of the keys that the agent lists, one per line.
func (w *world) list() string {
	w.t.Helper()
	conn := w.Dial(w.SSHSocket)
	defer conn.Close()
	keys, err := agent.NewClient(conn).List()
	w.Check(err)
	var comments []string
	for _, key := range keys {
		comments = append(comments, key.Comment)
	}
	return strings.Join(comments, "\n")
}

// signConcurrently sends n requests at once, half over each socket. wait waits for them, and returns how many failed.
func (w *world) signConcurrently(n int) (wait func() int) {
	client := w.GRPC()
	failures := make(chan error, n)
	var all sync.WaitGroup
	for i := range n {
		sign := func() error { return client.SignWith(w.t.Context(), w.key, ttl) }
		if i%2 == 1 {
			conn := w.SSH()
			sign = func() error { return testbed.SignSSH(conn, w.login.Certificate) }
		}
		all.Go(func() {
			if err := sign(); err != nil {
				failures <- err
			}
		})
	}
	return func() int {
		all.Wait()
		return len(failures)
	}
}

// background runs f in a goroutine, and delivers its result on the returned channel.
func background(f func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	return done
}

// prompts checks how many dialogs the user has been shown so far.
func (w *world) prompts(want int) {
	w.t.Helper()
	if got := w.User.Dialogs(); len(got) != want {
		w.t.Fatalf("%d prompts, want %d: %+v", len(got), want, got)
	}
}

// awaitPrompt waits for the nth dialog, counted from 1, and returns it.
func (w *world) awaitPrompt(n int) testbed.Dialog {
	w.t.Helper()
	w.Eventually("the prompt appears", func() bool { return len(w.User.Dialogs()) >= n })
	return w.User.Dialogs()[n-1]
}

func (w *world) awaitClosed(d testbed.Dialog) {
	w.t.Helper()
	select {
	case <-d.Closed:
	case <-time.After(testbed.Timeout):
		w.t.Fatal("the prompt was not closed")
	}
}

// awaitLog waits until the agent's log contains text at least the given number of times.
func (w *world) awaitLog(text string, times int) {
	w.t.Helper()
	w.Eventually("the log contains "+text, func() bool { return strings.Count(w.agent.Output.String(), text) >= times })
}

// awaitLoggedOut waits until the agent has sent the card its logout command, after which the card needs the PIN again.
func (w *world) awaitLoggedOut() {
	w.t.Helper()
	w.Eventually("the card is logged out", w.card.LoggedOut)
}

// awaitCardReleased waits until another program can open the card. How soon the agent releases it is tested on a fake
// clock, in internal/card.
func (w *world) awaitCardReleased(reader int) {
	w.t.Helper()
	w.Eventually("the card is released", func() bool { return w.PCSC.OpensLikeTsh(reader) })
}

// awaitListed waits until the agent's key list contains text. The first list may be incomplete, because the agent waits
// only a second for the card to be read.
func (w *world) awaitListed(text string) {
	w.t.Helper()
	w.Eventually("the key list contains "+text, func() bool { return strings.Contains(w.list(), text) })
}

// promptsInGrace is like prompts, for a PIN that is not cached. Such a PIN is valid for a grace period, which a
// stalled machine can outlast. So an extra prompt is allowed only if it opened a whole grace period after
// both start and the previous prompt.
func (w *world) promptsInGrace(want int, start time.Time) {
	w.t.Helper()
	previous := start
	for i, dialog := range w.User.Dialogs() {
		if i >= want && dialog.Opened.Sub(previous) >= pin.GracePeriod {
			want++
		}
		if dialog.Opened.After(previous) {
			previous = dialog.Opened
		}
	}
	w.prompts(want)
}

// pinsSent counts the PIN attempts in the card's log, and clears the log.
func (w *world) pinsSent() int { return count(w.card.Log(), virtualkey.Command.IsPINTry) }

func isLogout(c virtualkey.Command) bool { return c.Ins == virtualkey.Verify && c.P1 == 0xff }

func count(log []virtualkey.Command, match func(virtualkey.Command) bool) (n int) {
	for _, c := range log {
		if match(c) {
			n++
		}
	}
	return n
}

// refused checks that err has the gRPC status code, and that its message contains each of words.
func (w *world) refused(err error, code codes.Code, words ...string) {
	w.t.Helper()
	if status.Code(err) != code {
		w.t.Fatalf("got %v, want code %v", err, code)
	}
	w.Has(err.Error(), words...)
}

// fails checks that err is not nil.
func (w *world) fails(err error) {
	w.t.Helper()
	if err == nil {
		w.t.Fatal("the request succeeded, want an error")
	}
}

// exits runs a program, checks that its exit status is want and that its output contains words, and returns the output.
func (w *world) exits(want int, words string, name string, args ...string) string {
	w.t.Helper()
	output, got := w.Try(name, args...)
	if got != want {
		w.t.Fatalf("%s %q: exit status %d, want %d:\n%s", name, args, got, want, output)
	}
	w.Has(output, words)
	return output
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func (w *world) read(path string) string {
	w.t.Helper()
	content, err := os.ReadFile(path)
	w.Check(err)
	return string(content)
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}
