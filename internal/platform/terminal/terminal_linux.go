package terminal

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

const getTermios, setTermios = unix.TCGETS, unix.TCSETS

// EXTPROC turns off echo and signals, but leaves their flags on. A shell that inherits
// it by mischance thus still shows what is typed at its prompt.
const hidingSets, hidingClears = unix.EXTPROC, unix.ICANON

// noKey is the setting for an action that has none.
const noKey = 0

func flushInput(fd int) error { return unix.IoctlSetInt(fd, unix.TCFLSH, unix.TCIFLUSH) }

// seenBy reports whether a device is the same one for a process. In a container,
// its number may stand for another.
func seenBy(pid int, path string) bool {
	theirs, err := os.Stat(fmt.Sprintf("/proc/%d/root%s", pid, path))
	if errors.Is(err, fs.ErrPermission) { // as under sudo
		return sameMounts(pid)
	}
	ours, ourErr := os.Stat(path)
	return err == nil && ourErr == nil && os.SameFile(ours, theirs)
}

// sameMounts compares lists that anybody may read, and whose numbers differ between containers.
func sameMounts(pid int) bool {
	theirs, err := os.ReadFile(fmt.Sprintf("/proc/%d/mountinfo", pid))
	ours, ourErr := os.ReadFile("/proc/self/mountinfo")
	return err == nil && ourErr == nil && bytes.Equal(ours, theirs)
}
