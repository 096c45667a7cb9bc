//go:build unix

package terminal

// A job may end under the prompt. If it does so with an exit status, its shell takes our
// mode for the usual one, and sets it again for each command. This file takes it back out.

import (
	"os/signal"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"hwagent/internal/platform/peer"
)

const (
	// mendPoll is short enough for a command to have its terminal in order before anybody types.
	mendPoll = 20 * time.Millisecond
	// mendPollTime ends the mending where the system does not tell of a terminal's changes.
	mendPollTime = 10 * time.Minute
)

// mending has, for each device, the one *hiddenMode that is being taken out of it.
var mending sync.Map

// mendLater does nothing if no shell can have seen the mode.
func (m *hiddenMode) mendLater() {
	if m.caller == 0 || m.undone {
		return
	}
	fd, err := openDevice(m.path) // not a copy, which would share its lock
	if err != nil {
		return
	}
	later := *m
	later.fd = fd
	mending.Store(m.job.Terminal, &later)
	menders.Go(func() {
		defer mending.CompareAndDelete(m.job.Terminal, &later)
		defer later.close()
		later.mendUntilForgotten()
	})
}

var menders sync.WaitGroup

// AllowMending is for a command that asks on its own terminal, and may lose that to the shell.
// It could else not put the mode back.
func AllowMending() { signal.Ignore(unix.SIGTTOU) }

// AwaitMending keeps such a command running until the terminal is repaired, or for at most mendPollTime.
func AwaitMending() {
	repaired := make(chan struct{})
	go func() {
		menders.Wait()
		close(repaired)
	}()
	select {
	case <-repaired:
	case <-time.After(mendPollTime):
	}
}

// mendUntilForgotten returns once a job has had the terminal in order, and the shell's
// line editor has then set a mode without a trace of ours. The first alone is not enough:
// if a signal ends that job, the shell goes back to the mode that it has kept.
func (m *hiddenMode) mendUntilForgotten() {
	changes, err := m.watch()
	if err == nil {
		defer changes.close()
	}
	start := time.Now()
	inOrderFor := 0 // a job
	for m.isToBeMended() {
		leader, _ := peer.JobOf(m.job.Session)
		clean := m.mend()
		switch {
		case !clean:
			inOrderFor = 0
		case m.showsLines():
			inOrderFor = leader.Foreground
		case inOrderFor != 0 && inOrderFor != leader.Foreground:
			return
		}
		time.Sleep(mendPoll)
		if err == nil {
			changes.wait()
		} else if time.Since(start) > mendPollTime {
			return
		}
	}
}

// isToBeMended is false once the session has ended, or a later question's mode has taken over.
func (m *hiddenMode) isToBeMended() bool {
	latest, _ := mending.Load(m.job.Terminal)
	leader, alive := peer.JobOf(m.job.Session)
	_, err := m.mode()
	return latest == m && alive && err == nil && leader.Terminal == m.job.Terminal
}

// mend takes out what is left of our mode, and reports whether there was no trace of it.
func (m *hiddenMode) mend() (clean bool) {
	if !m.keepQuestionsOut() {
		return false
	}
	defer m.unlock()
	now, err := m.mode()
	if err != nil {
		return false
	}
	switch {
	case now.Cc[unix.VMIN] == readKeys && now.Cc[unix.VTIME] == ownTenths: // a question on /dev/tty
	case m.matches(now):
		_ = m.setMode(&m.before)
	case now.Lflag&hidingSets != 0: // a program has built its own mode on ours
		now.Lflag &^= hidingSets
		if now.Cc[unix.VMIN] == readKeys {
			now.Cc[unix.VMIN] = m.before.Cc[unix.VMIN]
			now.Cc[unix.VTIME] = m.before.Cc[unix.VTIME]
		}
		_ = m.setMode(now)
	default:
		return true
	}
	return false
}
