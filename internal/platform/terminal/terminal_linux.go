package terminal

import (
	"golang.org/x/sys/unix"

	"hwagent/internal/platform/peer"
)

const getTermios, setTermios = unix.TCGETS, unix.TCSETS

// These are the local flags that the hidden mode sets and clears. EXTPROC turns off echo and signals, but
// leaves their flags on. A shell that inherits the mode by accident therefore still shows what is typed at
// its prompt.
const hiddenSetFlags, hiddenClearFlags = unix.EXTPROC, unix.ICANON

// disabledKey is the termios value for an action that has no key (_POSIX_VDISABLE).
const disabledKey = 0

func flushInput(fd int) error { return unix.IoctlSetInt(fd, unix.TCFLSH, unix.TCIFLUSH) }

// isSameDeviceFor reports whether path is the same device for that process as for this one. In a
// container, the same device number may refer to another terminal.
func isSameDeviceFor(pid int, path string) bool { return peer.SeesSameFile(pid, path) }
