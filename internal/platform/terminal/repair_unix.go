//go:build unix

package terminal

// A job may end while its prompt is open. If it ends with an exit status, its shell adopts the hidden mode
// as the normal one, and sets it again for each command. This file repairs such a terminal.

import (
	"os/signal"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"hwagent/internal/platform/peer"
)

const (
	// repairInterval is short enough that a command's terminal is repaired before anybody types.
	repairInterval = 20 * time.Millisecond
	// repairTimeout ends a repair on systems that do not report changes of a terminal's mode.
	repairTimeout = 10 * time.Minute
)

// repairs maps each device number to the one *hiddenMode that is being removed from that terminal.
var repairs sync.Map

// repairLater starts a repair in the background, unless no shell can have seen the hidden mode.
func (m *hiddenMode) repairLater() {
	if m.caller == 0 || m.restoredInTime {
		return
	}
	fd, err := openDevice(m.path) // A duplicated descriptor would share the prompt's lock.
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

// AllowRepair lets the process set its terminal's mode from the background. A command that prompts on its
// own terminal needs this, because the shell may take the terminal back during the prompt.
func AllowRepair() { signal.Ignore(unix.SIGTTOU) }

// AwaitRepair keeps such a command running until the terminal is repaired, or for at most repairTimeout.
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

// repairUntilClean repairs the terminal until the shell has forgotten the hidden mode. That is certain
// once a job has run with a clean mode, and the shell's line editor has then set a clean mode too. The
// first alone is not enough: if a signal ends that job, the shell goes back to the mode that it saved.
func (m *hiddenMode) repairUntilClean() {
	changes, err := m.watchMode()
	if err == nil {
		defer changes.close()
	}
	start := time.Now()
	cleanJob := 0 // the process group that was last seen with a clean cooked mode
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

// shouldRepair reports false once the session has ended, or a later prompt's repair has taken over.
func (m *hiddenMode) shouldRepair() bool {
	latest, _ := repairs.Load(m.job.Terminal)
	leader, alive := peer.JobOf(m.job.Session)
	_, err := m.mode()
	return latest == m && alive && err == nil && leader.Terminal == m.job.Terminal
}

// repair removes what is left of the hidden mode, and reports whether there was nothing to remove.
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
	case now.Cc[unix.VMIN] == hiddenVMIN && now.Cc[unix.VTIME] == ownTerminalVTIME: // A prompt is open on /dev/tty.
	case m.matches(now):
		_ = m.setMode(&m.original)
	case now.Lflag&hiddenSetFlags != 0: // A program has derived its own mode from the hidden one.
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
