package peer

import (
	"fmt"
	"strings"

	"golang.org/x/sys/unix"
)

// ResolvePath resolves path the way a process would, which may be in a container or a sandbox. The result
// is a path by which this process reaches the same file until release is called, even if files are renamed
// or linked in the meantime.
//
// openat2 could do this, but systemd's RestrictSUIDSGID disables that system call.
func ResolvePath(pid int, path string) (resolved string, release func(), err error) {
	const maxLinks = 40
	root, err := unix.Open(procPath(pid, "root"), unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", nil, err
	}
	w := &pathWalker{opened: []int{root}, rest: strings.Split(path, "/")}
	for len(w.rest) > 0 && err == nil {
		err = w.step()
		if w.links > maxLinks {
			err = unix.ELOOP
		}
	}
	release = func() { w.backTo(0) }
	if err != nil {
		release()
		return "", nil, err
	}
	return fmt.Sprint("/proc/self/fd/", w.current()), release, nil
}

// A pathWalker resolves a path one component at a time. The kernel would resolve an absolute symlink
// against this process's root instead of the other's.
type pathWalker struct {
	opened []int    // descriptors for the root and for each component so far
	rest   []string // the remaining components
	links  int      // the number of symlinks followed
}

func (w *pathWalker) current() int { return w.opened[len(w.opened)-1] }

// backTo closes all but the first depth descriptors.
func (w *pathWalker) backTo(depth int) {
	for _, fd := range w.opened[depth:] {
		unix.Close(fd)
	}
	w.opened = w.opened[:depth]
}

func (w *pathWalker) step() error {
	name := w.rest[0]
	w.rest = w.rest[1:]
	switch name {
	case "", ".":
		return nil
	case "..":
		w.backTo(max(1, len(w.opened)-1))
		return nil
	}
	fd, err := unix.Openat(w.current(), name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	target := make([]byte, unix.PathMax)
	n, notALink := unix.Readlinkat(fd, "", target)
	if notALink != nil {
		w.opened = append(w.opened, fd)
		return nil
	}
	unix.Close(fd)
	w.links++
	w.rest = append(strings.Split(string(target[:n]), "/"), w.rest...)
	if target[0] == '/' {
		w.backTo(1)
	}
	return nil
}
