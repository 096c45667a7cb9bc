package peer

import (
	"fmt"
	"strings"

	"golang.org/x/sys/unix"
)

// ResolvePath finds a file as a process would, which may be in a container or a sandbox. It returns a path
// by which we get that very file until release is called, whatever is renamed or linked meanwhile.
//
// openat2 could do this, but systemd's RestrictSUIDSGID turns that off.
func ResolvePath(pid int, path string) (ours string, release func(), err error) {
	const maxLinks = 40
	root, err := unix.Open(entry(pid, "root"), unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", nil, err
	}
	w := &walk{opened: []int{root}, rest: strings.Split(path, "/")}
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
	return fmt.Sprint("/proc/self/fd/", w.here()), release, nil
}

// A walk follows a path one name at a time. The kernel would follow a link out into our own tree.
type walk struct {
	opened []int // the root, and each name since
	rest   []string
	links  int
}

func (w *walk) here() int { return w.opened[len(w.opened)-1] }

func (w *walk) backTo(depth int) {
	for _, fd := range w.opened[depth:] {
		unix.Close(fd)
	}
	w.opened = w.opened[:depth]
}

func (w *walk) step() error {
	name := w.rest[0]
	w.rest = w.rest[1:]
	switch name {
	case "", ".":
		return nil
	case "..":
		w.backTo(max(1, len(w.opened)-1))
		return nil
	}
	fd, err := unix.Openat(w.here(), name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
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
