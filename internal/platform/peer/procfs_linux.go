package peer

// This file uses /proc to find out what a process has open, and which files it sees.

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

func procPath(pid int, name string) string { return fmt.Sprintf("/proc/%d/%s", pid, name) }

// Descriptors returns the file descriptors that a process has open.
func Descriptors(pid int) (fds []int) {
	entries, _ := os.ReadDir(procPath(pid, "fd"))
	for _, e := range entries {
		if fd, err := strconv.Atoi(e.Name()); err == nil {
			fds = append(fds, fd)
		}
	}
	return fds
}

// OpenFile describes the file behind one of a process's descriptors. It fails with fs.ErrPermission if the
// process cannot be inspected, as under sudo.
func OpenFile(pid, fd int) (fs.FileInfo, error) { return os.Stat(procPath(pid, fmt.Sprint("fd/", fd))) }

// HasBlockingSocket reports whether a process has a socket in blocking mode, other than its standard
// streams. ssh has one only while it talks to an agent itself. The sockets that it forwards for a remote
// host never block.
func HasBlockingSocket(pid int) bool {
	for _, fd := range Descriptors(pid) {
		target, _ := os.Readlink(procPath(pid, fmt.Sprint("fd/", fd)))
		if fd <= 2 || !strings.HasPrefix(target, "socket:") {
			continue
		}
		var position, flags int
		_, err := fmt.Sscanf(readProcFile(pid, fmt.Sprint("fdinfo/", fd)), "pos: %d\nflags: %o", &position, &flags)
		if err == nil && flags&unix.O_NONBLOCK == 0 {
			return true
		}
	}
	return false
}

// WaitChannels returns, for each thread of a process, the kernel function in which it sleeps, or "0".
func WaitChannels(pid int) (functions []string) {
	files, _ := filepath.Glob(procPath(pid, "task/*/wchan"))
	for _, file := range files {
		function, _ := os.ReadFile(file)
		functions = append(functions, string(function))
	}
	return functions
}

// SeesSameFile reports whether path is the same file for that process as for this one. In a container, it
// may be a different one.
func SeesSameFile(pid int, path string) bool {
	theirs, err := os.Stat(procPath(pid, "root"+path))
	if errors.Is(err, fs.ErrPermission) { // as under sudo
		return sameMounts(pid)
	}
	ours, ourErr := os.Stat(path)
	return err == nil && ourErr == nil && os.SameFile(ours, theirs)
}

// sameMounts reports whether a process has the same mounts as this one. Any user may read mountinfo, and
// its mount IDs differ between containers.
func sameMounts(pid int) bool {
	theirs, err := os.ReadFile(procPath(pid, "mountinfo"))
	ours, ourErr := os.ReadFile(procPath(os.Getpid(), "mountinfo"))
	return err == nil && ourErr == nil && bytes.Equal(ours, theirs)
}

// Folder returns the process's working directory, or "".
func (p Process) Folder() string {
	folder, _ := os.Readlink(procPath(p.PID, "cwd"))
	return folder
}

// HasLoaded reports whether a process has mapped a library of that name.
func HasLoaded(pid int, library string) bool {
	maps, _ := os.ReadFile(procPath(pid, "maps"))
	return bytes.Contains(maps, []byte(library))
}

// executable returns a path to the file that the process runs, even if it is in another mount namespace.
func (p Process) executable() string { return procPath(p.PID, "exe") }
