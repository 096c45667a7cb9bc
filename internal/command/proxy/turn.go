package proxy

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"

	"hwagent/internal/platform/peer"
	"hwagent/internal/sshconfig"
)

// lookEvery is how often one who waits looks for a login from elsewhere. Before the first look, it says nothing.
const lookEvery = 500 * time.Millisecond

// An attempt is the login that another ssh has run while we waited.
type attempt int

const (
	noAttempt attempt = iota
	withoutTerminal
	onTerminal
)

// A turn lets one ssh at a time log in to a proxy. Whoever has the lock and runs tsh
// leaves a note beside it, from which those who have waited learn what was tried.
type turn struct {
	lock     *flock.Flock
	locked   bool
	notePath string
	before   note // as it was when we came
}

type note struct {
	running  bool
	started  int64
	asks     bool   // on its terminal
	terminal uint64 // the device
}

func newTurn(folder sshconfig.Folder, proxy string) *turn {
	path := filepath.Join(folder.Extras(), proxy)
	t := &turn{lock: flock.New(path + ".lock"), notePath: path + ".login"}
	t.before = t.readNote()
	return t
}

func (t *turn) readNote() (n note) {
	content, _ := os.ReadFile(t.notePath)
	_, _ = fmt.Sscan(string(content), &n.running, &n.started, &n.asks, &n.terminal)
	return n
}

func (t *turn) writeNote(n note) {
	_ = sshconfig.Replace(t.notePath, fmt.Sprintln(n.running, n.started, n.asks, n.terminal), 0o600)
}

// isTaken reports whether another ssh may be logging in now.
func (t *turn) isTaken() bool { return t.before.running || t.readNote() != t.before }

// await takes the lock, and returns what was tried meanwhile. Where the folder cannot be
// written, each ssh is on its own. A forgotten prompt holds up nobody who isLoggedIn by other means.
func (t *turn) await(ctx context.Context, isLoggedIn func() bool) (attempt, error) {
	_ = os.MkdirAll(filepath.Dir(t.notePath), 0o700)
	free, err := t.lock.TryLock()
	if err != nil {
		return noAttempt, nil
	}
	if !free {
		locked, err := t.waitForLock(ctx, isLoggedIn)
		if !locked {
			return noAttempt, err
		}
	}
	t.locked = true
	n := t.readNote()
	// A note that still says "running" is from an ssh that was killed: while we waited, or long ago.
	isNew := n != t.before || (n.running && !free)
	switch {
	case !isNew:
		return noAttempt, nil
	case n.asks:
		return onTerminal, nil
	}
	return withoutTerminal, nil
}

func (t *turn) waitForLock(ctx context.Context, isLoggedIn func() bool) (locked bool, err error) {
	defer time.AfterFunc(lookEvery, t.explainWait).Stop()
	result := make(chan error, 1)
	go func() { result <- t.lock.Lock() }()
	wasLoggedIn := false // a login counts at the second look, when tsh has written all of it
	for {
		select {
		case err := <-result:
			return err == nil, err
		case <-ctx.Done():
			return false, context.Cause(ctx)
		case <-time.After(lookEvery):
		}
		loggedIn := isLoggedIn()
		if loggedIn && wasLoggedIn {
			return false, nil
		}
		wasLoggedIn = loggedIn
	}
}

// explainWait keeps off the terminal on which tsh is asking.
func (t *turn) explainWait() {
	if n := t.readNote(); n.running && (!n.asks || n.terminal != ownTerminal()) {
		warn("waiting for the tsh login that another ssh has started; you can also run tsh login yourself")
	}
}

// announce says that this process runs tsh now.
func (t *turn) announce(asks bool) {
	t.writeNote(note{running: true, started: time.Now().UnixNano(), asks: asks, terminal: ownTerminal()})
}

func (t *turn) end() {
	if !t.locked {
		return
	}
	if n := t.readNote(); n.running {
		n.running = false
		t.writeNote(n)
	}
	_ = t.lock.Close()
}

func ownTerminal() uint64 {
	job, _ := peer.JobOf(os.Getpid())
	return job.Terminal
}
