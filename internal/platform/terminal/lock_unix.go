//go:build unix

package terminal

// An open prompt has the same terminal mode as the one that an aborted prompt leaves behind, and repairing
// it would echo the PIN. The prompt and the repair may be in different processes, so each takes a lock on
// the device.

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"
)

// lockForPrompt prevents repairs of the terminal until unlock is called or the process exits.
func (t tty) lockForPrompt() error {
	const timeout = 5 * time.Second // ample, since a repair holds the lock for two system calls
	if t.caller == 0 {
		return nil // See ownTerminalVTIME.
	}
	deadline := time.Now().Add(timeout)
	for errors.Is(unix.Flock(t.fd, unix.LOCK_SH|unix.LOCK_NB), unix.EWOULDBLOCK) {
		if time.Now().After(deadline) {
			return ErrContended
		}
		time.Sleep(time.Millisecond)
	}
	return nil // A device that cannot be locked is never repaired either.
}

// tryLockForRepair takes the lock for a repair. It reports false while a prompt is open.
func (t tty) tryLockForRepair() bool { return unix.Flock(t.fd, unix.LOCK_EX|unix.LOCK_NB) == nil }

func (t tty) unlock() { _ = unix.Flock(t.fd, unix.LOCK_UN) }
