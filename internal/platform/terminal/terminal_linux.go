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

// EXTPROC turns off echo, line editing and signals, but leaves their flags on. A shell
// that inherits it by mischance thus still shows what is typed at its prompt.
const hidingSets, hidingClears = unix.EXTPROC, 0

func flushInput(fd int) error { return unix.IoctlSetInt(fd, unix.TCFLSH, unix.TCIFLUSH) }

// seenBy reports whether a device is the same one for a process. In a container,
// its number may stand for another.
func seenBy(pid int, path string) bool {
	ours, err := os.Stat(path)
	theirs, theirErr := os.Stat(fmt.Sprintf("/proc/%d/root%s", pid, path))
	return err == nil && theirErr == nil && os.SameFile(ours, theirs)
}

// Contended reports whether another program would get some of the keys, or is about to.
func (t *Terminal) Contended() bool {
	// An empty read fails only while another read is waiting, as in `cat | ssh`.
	if _, err := unix.Read(t.fd, nil); errors.Is(err, unix.EAGAIN) {
		return true
	}
	job := t.job
	if t.caller == 0 {
		job, _ = peer.JobOf(os.Getpid())
	}
	var waiting []int // for the answer: the caller, and those that have started it
	for pid := t.caller; pid > 1 && !slices.Contains(waiting, pid); {
		above, _ := peer.JobOf(pid)
		waiting, pid = append(waiting, pid), above.Parent
	}
	leadsHere := func(link string) bool {
		var stat unix.Stat_t
		return unix.Stat(link, &stat) == nil && stat.Mode&unix.S_IFMT == unix.S_IFCHR && stat.Rdev == job.Terminal
	}
	// ssh polls instead. One of those that wait has a session once it has copied its input.
	return slices.ContainsFunc(peer.InGroup(job.Group), func(p peer.Process) bool {
		fds := fmt.Sprintf("/proc/%d/fd/", p.PID)
		if !p.Is("ssh", "tsh") || !leadsHere(fds+"0") {
			return false
		}
		high, _ := filepath.Glob(fds + "??*")
		low, _ := filepath.Glob(fds + "[3-9]")
		return !slices.Contains(waiting, p.PID) || (p.Is("ssh") && slices.ContainsFunc(append(low, high...), leadsHere))
	})
}
