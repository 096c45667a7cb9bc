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
	repairInterval = 20 * time.Millisecond
	// mendPollTime ends the mending where the system does not tell of a terminal's changes.
	repairTimeout = 10 * time.Minute
)

// mending has, for each device, the one *hiddenMode that is being taken out of it.
var repairs sync.Map

// mendLater does nothing if no shell can have seen the mode.
func (m *hiddenMode) repairLater() {
	if m.caller == 0 || m.restoredInTime {
		return
	}
	fd, err := openDevice(m.path) // not a copy, which would share its lock
	if err != nil {
		return
	}
	background := *m
	background.fd = fd
	repairs.Store(m.job.Terminal, &background)
	repairGroup.Go(func() {
		defer repairs.CompareAndDelete(m.job.Terminal, &background)
		defer background.close()
		background.repairUntilClean()
	})
}

var repairGroup sync.WaitGroup

// AllowRepair is for a command that asks on its own terminal, and may lose that to the shell.
// It could else not put the mode back.
func AllowRepair() { signal.Ignore(unix.SIGTTOU) }

// AwaitRepair keeps such a command running until the terminal is repaired, or for at most mendPollTime.
func AwaitRepair() {
	repaired := make(chan struct{})
	go func() {
		repairGroup.Wait()
		close(repaired)
	}()
	select {
	case <-repaired:
	case <-time.After(repairTimeout):
	}
}

// mendUntilForgotten returns once a job has had the terminal in order, and the shell's
// line editor has then set a mode without a trace of ours. The first alone is not enough:
// if a signal ends that job, the shell goes back to the mode that it has kept.
func (m *hiddenMode) repairUntilClean() {
	changes, err := m.watchMode()
	if err == nil {
		defer changes.close()
	}
	start := time.Now()
	cleanJob := 0 // a job
	for m.shouldRepair() {
		leader, _ := peer.JobOf(m.job.Session)
		clean := m.repair()
		switch {
		case !clean:
			cleanJob = 0
		case m.isCooked():
			cleanJob = leader.Foreground
		case cleanJob != 0 && cleanJob != leader.Foreground:
			return
		}
		time.Sleep(repairInterval)
		if err == nil {
			changes.wait()
		} else if time.Since(start) > repairTimeout {
			return
		}
	}
}

// isToBeMended is false once the session has ended, or a later question's mode has taken over.
func (m *hiddenMode) shouldRepair() bool {
	latest, _ := repairs.Load(m.job.Terminal)
	leader, alive := peer.JobOf(m.job.Session)
	_, err := m.mode()
	return latest == m && alive && err == nil && leader.Terminal == m.job.Terminal
}

// mend takes out what is left of our mode, and reports whether there was no trace of it.
func (m *hiddenMode) repair() (clean bool) {
	if !m.tryLockForRepair() {
		return false
	}
	defer m.unlock()
	now, err := m.mode()
	if err != nil {
		return false
	}
	switch {
	case now.Cc[unix.VMIN] == hiddenVMIN && now.Cc[unix.VTIME] == ownTerminalVTIME: // a question on /dev/tty
	case m.matches(now):
		_ = m.setMode(&m.original)
	case now.Lflag&hiddenSetFlags != 0: // a program has built its own mode on ours
		now.Lflag &^= hiddenSetFlags
		if now.Cc[unix.VMIN] == hiddenVMIN {
			now.Cc[unix.VMIN] = m.original.Cc[unix.VMIN]
			now.Cc[unix.VTIME] = m.original.Cc[unix.VTIME]
		}
		_ = m.setMode(now)
	default:
		return true
	}
	return false
}
