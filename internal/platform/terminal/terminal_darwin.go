package terminal

import "golang.org/x/sys/unix"

const getTermios, setTermios = unix.TIOCGETA, unix.TIOCSETA

const hidingSets, hidingClears = 0, unix.ECHO | unix.ICANON | unix.ISIG

func flushInput(fd int) error {
	const input = 1 // FREAD
	return unix.IoctlSetPointerInt(fd, unix.TIOCFLUSH, input)
}

// seenBy is true for every device, since all processes have the same ones.
func seenBy(_ int, path string) bool { return path != "" }

// Contended is false: macOS does not tell who else is reading.
func (t *Terminal) Contended() bool { return false }
