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

// hiddenVMIN and hiddenVTIME are the terminal's VMIN and VTIME during a prompt. With these values, a read
// returns each key at once.
const hiddenVMIN, hiddenVTIME = 1, 0

// disabledKey is the termios value for an action that has no key (_POSIX_VDISABLE).
const disabledKey = 0xff

func flushInput(fd int) error {
	const input = 1 // FREAD
	return unix.IoctlSetPointerInt(fd, unix.TIOCFLUSH, input)
}

// readKey reads a key if one is waiting. It does not read the process's own terminal from the background,
// which would stop the whole process.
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

// isSameDeviceFor always reports true, because all processes on macOS see the same devices.
func isSameDeviceFor(int, string) bool { return true }

// InPipeline reports whether another program shows the output of the caller's job. On macOS, it can only
// go by the programs' names.
func (t tty) InPipeline() bool {
	isPager := func(p peer.Process) bool { return p.Is("less", "more") }
	return slices.ContainsFunc(peer.InGroup(t.job.Group), isPager)
}

// isPagerWaiting always reports false, because macOS does not tell what a process waits for.
func (t tty) isPagerWaiting() bool { return false }

// A modeWatcher is not available on macOS, which does not report changes of a terminal's mode.
type modeWatcher struct{}

func (t tty) watchMode() (modeWatcher, error) { return modeWatcher{}, errors.ErrUnsupported }

func (modeWatcher) wait() {}

func (modeWatcher) close() {}
