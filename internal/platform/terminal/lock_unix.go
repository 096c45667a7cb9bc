//go:build unix

package terminal

// An open question has the same mode as the remnant of one, and to mend that would show the PIN.
// The two may be of different processes. So each takes a lock on the device.

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"
)

// keepMendersOut lasts until unlock, or until the process ends.
func (t tty) lockForPrompt() error {
	const timeout = 5 * time.Second // a mender has the lock for two system calls
	if t.caller == 0 {
		return nil // see ownTenths
	}
	deadline := time.Now().Add(timeout)
	for errors.Is(unix.Flock(t.fd, unix.LOCK_SH|unix.LOCK_NB), unix.EWOULDBLOCK) {
		if time.Now().After(deadline) {
			return ErrContended
		}
		time.Sleep(time.Millisecond)
	}
	return nil // where a device cannot be locked, nobody mends it either
}

// keepQuestionsOut reports false while one is open.
func (t tty) tryLockForRepair() bool { return unix.Flock(t.fd, unix.LOCK_EX|unix.LOCK_NB) == nil }

func (t tty) unlock() { _ = unix.Flock(t.fd, unix.LOCK_UN) }
