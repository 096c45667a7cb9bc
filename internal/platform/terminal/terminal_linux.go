package terminal

import (
	"golang.org/x/sys/unix"

	"hwagent/internal/platform/peer"
)

const getTermios, setTermios = unix.TCGETS, unix.TCSETS

// EXTPROC turns off echo and signals, but leaves their flags on. A shell that inherits
// it by mischance thus still shows what is typed at its prompt.
const hiddenSetFlags, hiddenClearFlags = unix.EXTPROC, unix.ICANON

// noKey is the setting for an action that has none.
const disabledKey = 0

func flushInput(fd int) error { return unix.IoctlSetInt(fd, unix.TCFLSH, unix.TCIFLUSH) }

// seenBy reports whether a device is the same one for a process. In a container,
// its number may stand for another.
func isSameDeviceFor(pid int, path string) bool { return peer.SeesSameFile(pid, path) }
