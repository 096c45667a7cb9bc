package login

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gofrs/flock"

	"hwagent/internal/files"
	"hwagent/internal/platform/peer"
	"hwagent/internal/sshsetup"
	"hwagent/internal/text"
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

// A loginLock lets one ssh at a time log in to a proxy. The process that runs tsh writes a note
// beside the lock file, from which the waiting processes learn what was tried.
type loginLock struct {
	file      *flock.Flock
	locked    atomic.Bool
	releasing sync.Mutex // keeps the process from exiting while another goroutine is writing the note
	notePath  string
	before    note // the note as it was when this process started
	maxWait   time.Duration
}

type note struct {
	running  bool
	started  int64
	asks     bool   // on its terminal
	terminal uint64 // the device
}

func newLoginLock(folder sshsetup.Folder, proxy string) *loginLock {
	l := &loginLock{file: flock.New(folder.LoginLock(proxy)), notePath: folder.LoginRecord(proxy), maxWait: timeLimit}
	l.before = l.readNote()
	return l
}

// newNotificationLock returns the lock that awaitClick takes. It has no record, because it does not guard a run of tsh.
func newNotificationLock(folder sshsetup.Folder, proxy string) *loginLock {
	return &loginLock{file: flock.New(folder.LoginNotificationLock(proxy)), maxWait: timeLimit}
}

func (l *loginLock) readNote() (n note) {
	content, _ := os.ReadFile(l.notePath)
	_, _ = fmt.Sscan(string(content), &n.running, &n.started, &n.asks, &n.terminal)
	return n
}

func (l *loginLock) writeNote(n note) {
	_ = files.WriteNoSync(l.notePath, fmt.Sprintln(n.running, n.started, n.asks, n.terminal))
}

// isTaken reports whether another ssh may be logging in now.
func (l *loginLock) isTaken() bool { return l.before.running || l.readNote() != l.before }

// await takes the lock, and returns what was tried meanwhile. Where the folder cannot be
// written, each ssh is on its own.
func (l *loginLock) await(ctx context.Context) (attempt, error) {
	_ = os.MkdirAll(filepath.Dir(l.file.Path()), 0o700)
	free, err := l.file.TryLock()
	if err != nil {
		return noAttempt, nil
	}
	if !free {
		if err := l.waitForLock(ctx); err != nil {
			return noAttempt, err
		}
	}
	l.locked.Store(true)
	n := l.readNote()
	// A note that still says "running" is from an ssh that was killed: while we waited, or long ago.
	isNew := n != l.before || (n.running && !free)
	switch {
	case !isNew:
		return noAttempt, nil
	case n.asks:
		return onTerminal, nil
	}
	return withoutTerminal, nil
}

// takeIfFree is for a person who has asked for a login, and is not to wait behind one that they may have forgotten.
func (l *loginLock) takeIfFree() {
	_ = os.MkdirAll(filepath.Dir(l.file.Path()), 0o700)
	if free, _ := l.file.TryLock(); free {
		l.locked.Store(true)
		l.announce(true)
	}
}

// waitForLock does not go by the tsh home. tsh writes a first certificate there, and may replace it minutes later.
func (l *loginLock) waitForLock(ctx context.Context) error {
	defer time.AfterFunc(quietWait, l.explainWait).Stop()
	result := make(chan error, 1)
	go func() { result <- l.file.Lock() }()
	select {
	case err := <-result:
		return err
	case <-time.After(l.maxWait):
		return fmt.Errorf("the tsh login that another ssh has started is still running after %s", text.Duration(l.maxWait))
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// explainWait keeps off the terminal on which tsh is asking.
func (l *loginLock) explainWait() {
	if n := l.readNote(); n.running && (!n.asks || n.terminal != ownTerminal()) {
		warn("waiting for the tsh login that another ssh has started")
	}
}

// announce says that this process runs tsh now.
func (l *loginLock) announce(asks bool) {
	l.writeNote(note{running: true, started: time.Now().UnixNano(), asks: asks, terminal: ownTerminal()})
}

func (l *loginLock) release() {
	l.releasing.Lock()
	defer l.releasing.Unlock()
	if !l.locked.Swap(false) {
		return
	}
	if n := l.readNote(); n.running {
		n.running = false
		l.writeNote(n)
	}
	_ = l.file.Close()
}

func ownTerminal() uint64 {
	job, _ := peer.JobOf(os.Getpid())
	return job.Terminal
}
