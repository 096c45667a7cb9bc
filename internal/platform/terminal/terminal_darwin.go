package terminal

import (
	"errors"
	"io"
	"slices"

	"golang.org/x/sys/unix"

	"hwagent/internal/platform/peer"
)

const getTermios, setTermios = unix.TIOCGETA, unix.TIOCSETA

const hiddenSetFlags, hiddenClearFlags = 0, unix.ECHO | unix.ICANON | unix.ISIG | unix.IEXTEN

// A read returns each key at once. These are the terminal's VMIN and VTIME.
const hiddenVMIN, hiddenVTIME = 1, 0

// noKey is the setting for an action that has none.
const disabledKey = 0xff

func flushInput(fd int) error {
	const input = 1 // FREAD
	return unix.IoctlSetPointerInt(fd, unix.TIOCFLUSH, input)
}

// readKey does not wait for one. It leaves our own terminal alone from the background,
// where a read would stop the whole process.
func (t tty) readKey(key []byte) (pressed bool, err error) {
	if t.caller == 0 && !t.isForeground() {
		return false, ErrLeft
	}
	n, err := unix.Read(t.fd, key)
	if isTemporary(err) {
		return false, nil
	}
	if n == 0 {
		return false, io.EOF
	}
	return n == 1, err
}

// seenBy is true for every device, since all processes have the same ones.
func isSameDeviceFor(int, string) bool { return true }

// InPipeline reports whether another program shows the output of the caller's job.
// macOS tells only names.
func (t tty) InPipeline() bool {
	isPager := func(p peer.Process) bool { return p.Is("less", "more") }
	return slices.ContainsFunc(peer.InGroup(t.job.Group), isPager)
}

// pagerWaits is false: macOS does not tell what a process waits for.
func (t tty) isPagerWaiting() bool { return false }

// A watcher cannot be had: macOS does not tell when a terminal's mode is set.
type modeWatcher struct{}

func (t tty) watchMode() (modeWatcher, error) { return modeWatcher{}, errors.ErrUnsupported }

func (modeWatcher) wait() {}

func (modeWatcher) close() {}
