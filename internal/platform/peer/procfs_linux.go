package peer

// This file tells what a process has open, and which files it sees.

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

func entry(pid int, name string) string { return fmt.Sprintf("/proc/%d/%s", pid, name) }

// Descriptors returns those that a process has open.
func Descriptors(pid int) (fds []int) {
	entries, _ := os.ReadDir(entry(pid, "fd"))
	for _, e := range entries {
		if fd, err := strconv.Atoi(e.Name()); err == nil {
			fds = append(fds, fd)
		}
	}
	return fds
}

// OpenFile returns what a descriptor of a process stands for. It fails with fs.ErrPermission
// for one that cannot be looked into, as under sudo.
func OpenFile(pid, fd int) (fs.FileInfo, error) { return os.Stat(entry(pid, fmt.Sprint("fd/", fd))) }

// HasBlockingSocket reports whether a process has one, apart from its standard streams. ssh has only
// while it talks to an agent itself. What it passes on for a far host never blocks.
func HasBlockingSocket(pid int) bool {
	for _, fd := range Descriptors(pid) {
		target, _ := os.Readlink(entry(pid, fmt.Sprint("fd/", fd)))
		if fd <= 2 || !strings.HasPrefix(target, "socket:") {
			continue
		}
		var position, flags int
		_, err := fmt.Sscanf(read(pid, fmt.Sprint("fdinfo/", fd)), "pos: %d\nflags: %o", &position, &flags)
		if err == nil && flags&unix.O_NONBLOCK == 0 {
			return true
		}
	}
	return false
}

// WaitChannels returns the kernel's function in which each thread of a process sleeps, or "0".
func WaitChannels(pid int) (functions []string) {
	files, _ := filepath.Glob(entry(pid, "task/*/wchan"))
	for _, file := range files {
		function, _ := os.ReadFile(file)
		functions = append(functions, string(function))
	}
	return functions
}

// SeesSameFile reports whether a path is the same file for a process as for us. In a container it may be another.
func SeesSameFile(pid int, path string) bool {
	theirs, err := os.Stat(entry(pid, "root"+path))
	if errors.Is(err, fs.ErrPermission) { // as under sudo
		return sameMounts(pid)
	}
	ours, ourErr := os.Stat(path)
	return err == nil && ourErr == nil && os.SameFile(ours, theirs)
}

// sameMounts compares lists that anybody may read, and whose numbers differ between containers.
func sameMounts(pid int) bool {
	theirs, err := os.ReadFile(entry(pid, "mountinfo"))
	ours, ourErr := os.ReadFile(entry(os.Getpid(), "mountinfo"))
	return err == nil && ourErr == nil && bytes.Equal(ours, theirs)
}

// Folder returns the one that a process works in, or "".
func (p Process) Folder() string {
	folder, _ := os.Readlink(entry(p.PID, "cwd"))
	return folder
}

// HasLoaded reports whether a process has mapped a library of that name.
func HasLoaded(pid int, library string) bool {
	maps, _ := os.ReadFile(entry(pid, "maps"))
	return bytes.Contains(maps, []byte(library))
}

// executable is the very file that runs, wherever the process sees it.
func (p Process) executable() string { return entry(p.PID, "exe") }
