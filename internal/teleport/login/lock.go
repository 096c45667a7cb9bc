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

// waitMessageDelay is how long a process waits for the lock before it tells the user.
const waitMessageDelay = 500 * time.Millisecond

// An attempt says what kind of login another process has run while this one waited.
type attempt int

const (
	noAttempt attempt = iota
	withoutTerminal
	onTerminal
)

// A loginLock lets one ssh at a time log in to a proxy. The process that runs tsh writes a loginRecord
// next to the lock file, from which the waiting processes learn what was tried.
type loginLock struct {
	file       *flock.Flock
	locked     atomic.Bool
	releasing  sync.Mutex // This keeps the process from exiting while another goroutine writes the record.
	recordPath string
	initial    loginRecord // This is the record as it was when the lock was created.
	maxWait    time.Duration
}

// A loginRecord describes the latest login to a proxy.
type loginRecord struct {
	running    bool
	started    int64
	onTerminal bool   // The login prompts on its terminal.
	terminal   uint64 // This is that terminal's device number.
}

func newLoginLock(folder sshsetup.Folder, proxy string) *loginLock {
	l := &loginLock{file: flock.New(folder.LoginLock(proxy)), recordPath: folder.LoginRecord(proxy), maxWait: loginTimeout}
	l.initial = l.readRecord()
	return l
}

// newNotificationLock returns the lock that awaitClick takes. It has no record, because it does not guard a run of tsh.
func newNotificationLock(folder sshsetup.Folder, proxy string) *loginLock {
	return &loginLock{file: flock.New(folder.LoginNotificationLock(proxy)), maxWait: loginTimeout}
}

func (l *loginLock) readRecord() (record loginRecord) {
	content, _ := os.ReadFile(l.recordPath)
	_, _ = fmt.Sscan(string(content), &record.running, &record.started, &record.onTerminal, &record.terminal)
	return record
}

func (l *loginLock) writeRecord(record loginRecord) {
	_ = files.WriteNoSync(l.recordPath, fmt.Sprintln(record.running, record.started, record.onTerminal, record.terminal))
}

// mayBeHeld reports whether another ssh may be logging in now.
func (l *loginLock) mayBeHeld() bool { return l.initial.running || l.readRecord() != l.initial }

// acquire takes the lock, and returns what was tried meanwhile. If the lock file cannot be created,
// it returns without the lock, and each ssh logs in by itself.
func (l *loginLock) acquire(ctx context.Context) (attempt, error) {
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
	record := l.readRecord()
	// A record that still says "running" is from an ssh that was killed. It only counts if this process waited for
	// that ssh.
	isNew := record != l.initial || (record.running && !free)
	switch {
	case !isNew:
		return noAttempt, nil
	case record.onTerminal:
		return onTerminal, nil
	}
	return withoutTerminal, nil
}

// tryAcquire takes the lock only if it is free. A user who has asked for a login should not have to wait
// for another one that they may have forgotten.
func (l *loginLock) tryAcquire() {
	_ = os.MkdirAll(filepath.Dir(l.file.Path()), 0o700)
	if free, _ := l.file.TryLock(); free {
		l.locked.Store(true)
		l.markRunning(true)
	}
}

// waitForLock waits for the lock itself, and not for a certificate in the tsh home. tsh writes a first
// certificate there, and may replace it minutes later.
func (l *loginLock) waitForLock(ctx context.Context) error {
	timer := time.AfterFunc(waitMessageDelay, l.printWaitMessage)
	defer timer.Stop()
	result := make(chan error, 1)
	go func() { result <- l.file.Lock() }()
	select {
	case err := <-result:
		return err
	case <-time.After(l.maxWait):
		return fmt.Errorf("the tsh login started by another ssh is still running after %s", text.Duration(l.maxWait))
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// printWaitMessage tells the user about the wait, unless the other login is prompting on the same terminal.
func (l *loginLock) printWaitMessage() {
	record := l.readRecord()
	if record.running && (!record.onTerminal || record.terminal != ownTerminal()) {
		warn("waiting for the tsh login started by another ssh")
	}
}

// markRunning records that this process is about to run tsh.
func (l *loginLock) markRunning(hasTerminal bool) {
	l.writeRecord(loginRecord{
		running:    true,
		started:    time.Now().UnixNano(),
		onTerminal: hasTerminal,
		terminal:   ownTerminal(),
	})
}

func (l *loginLock) release() {
	l.releasing.Lock()
	defer l.releasing.Unlock()
	if !l.locked.Swap(false) {
		return
	}
	if record := l.readRecord(); record.running {
		record.running = false
		l.writeRecord(record)
	}
	_ = l.file.Close()
}

func ownTerminal() uint64 {
	job, _ := peer.JobOf(os.Getpid())
	return job.Terminal
}
