package terminal

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"hwagent/internal/platform/peer"
)

const getTermios, setTermios = unix.TCGETS, unix.TCSETS

func flushInput(fd int) error { return unix.IoctlSetInt(fd, unix.TCFLSH, unix.TCIFLUSH) }

// seenBy reports whether a device is the same one for a process. In a container,
// its number may stand for another.
func seenBy(pid int, path string) bool {
	ours, err := os.Stat(path)
	theirs, theirErr := os.Stat(fmt.Sprintf("/proc/%d/root%s", pid, path))
	return err == nil && theirErr == nil && os.SameFile(ours, theirs)
}

// Contended reports whether another program would get some of the keys.
func (t *Terminal) Contended() bool {
	// An empty read fails only while another read is waiting, as in `cat | ssh`.
	if _, err := unix.Read(t.fd, nil); errors.Is(err, unix.EAGAIN) {
		return true
	}
	// ssh polls instead, on a copy of its standard input that it makes for the session.
	return slices.ContainsFunc(peer.All(), func(p peer.Process) bool {
		if job, _ := peer.JobOf(p.PID); !p.Is("ssh") || job.Group != t.job.Group {
			return false
		}
		leadsHere := func(link string) bool {
			target, _ := os.Readlink(link)
			return target == t.Path
		}
		copies, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/[3-9]*", p.PID))
		return leadsHere(fmt.Sprintf("/proc/%d/fd/0", p.PID)) && slices.ContainsFunc(copies, leadsHere)
	})
}
