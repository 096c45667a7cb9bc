package login

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/gofrs/flock"

	"hwagent/internal/files"
	"hwagent/internal/platform/peer"
	"hwagent/internal/sshconfig"
)

// quietWait is how long one waits for the lock before saying so.
const quietWait = 500 * time.Millisecond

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
	locked   atomic.Bool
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
	path := filepath.Join(folder.StateDir(), "logins", proxy)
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
	_ = files.WriteNoSync(t.notePath, fmt.Sprintln(n.running, n.started, n.asks, n.terminal))
}

// isTaken reports whether another ssh may be logging in now.
func (t *turn) isTaken() bool { return t.before.running || t.readNote() != t.before }

// await takes the lock, and returns what was tried meanwhile. Where the folder cannot be
// written, each ssh is on its own.
func (t *turn) await(ctx context.Context) (attempt, error) {
	_ = os.MkdirAll(filepath.Dir(t.notePath), 0o700)
	free, err := t.lock.TryLock()
	if err != nil {
		return noAttempt, nil
	}
	if !free {
		if err := t.waitForLock(ctx); err != nil {
			return noAttempt, err
		}
	}
	t.locked.Store(true)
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

// takeIfFree is for a person who has asked for a login, and is not to wait behind one that they may have forgotten.
func (t *turn) takeIfFree() {
	_ = os.MkdirAll(filepath.Dir(t.notePath), 0o700)
	if free, _ := t.lock.TryLock(); free {
		t.locked.Store(true)
		t.announce(true)
	}
}

// waitForLock does not go by the tsh home. tsh writes a first certificate there, and may replace it minutes later.
func (t *turn) waitForLock(ctx context.Context) error {
	defer time.AfterFunc(quietWait, t.explainWait).Stop()
	result := make(chan error, 1)
	go func() { result <- t.lock.Lock() }()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// explainWait keeps off the terminal on which tsh is asking.
func (t *turn) explainWait() {
	if n := t.readNote(); n.running && (!n.asks || n.terminal != ownTerminal()) {
		warn("waiting for the tsh login that another ssh has started")
	}
}

// announce says that this process runs tsh now.
func (t *turn) announce(asks bool) {
	t.writeNote(note{running: true, started: time.Now().UnixNano(), asks: asks, terminal: ownTerminal()})
}

func (t *turn) end() {
	if !t.locked.Swap(false) {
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
