//go:build unix

package terminal

import (
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// A Console is the process's terminal, opened for a program that asks by itself.
type Console struct {
	In, Out *os.File
	before  *unix.Termios
}

// OpenConsole fails unless the process is in the foreground of a terminal that shows
// plain lines. A full-screen program, such as an editor that runs git, switches those off.
func OpenConsole() (*Console, error) {
	fd, err := unix.Open("/dev/tty", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, ErrNone
	}
	file := os.NewFile(uintptr(fd), "/dev/tty")
	c := &Console{In: file, Out: file}
	c.before, err = unix.IoctlGetTermios(fd, getTermios)
	const lines = unix.ICANON | unix.ECHO
	if err != nil || c.before.Lflag&lines != lines || !c.inForeground() {
		c.Close()
		return nil, ErrNone
	}
	return c, nil
}

func (c *Console) inForeground() bool {
	group, err := unix.IoctlGetInt(int(c.In.Fd()), unix.TIOCGPGRP)
	return err == nil && group == unix.Getpgrp()
}

// HidesTyping reports whether a program is asking for a secret.
func (c *Console) HidesTyping() bool {
	hides := false
	raw, _ := c.In.SyscallConn() // unlike Fd, this is safe while another goroutine closes the console
	_ = raw.Control(func(fd uintptr) {
		mode, err := unix.IoctlGetTermios(int(fd), getTermios)
		hides = err == nil && mode.Lflag&unix.ECHO == 0
	})
	return hides
}

// DiscardTyping lets a person who was cut off type on for a moment, into nothing.
func (c *Console) DiscardTyping(d time.Duration) {
	for end := time.Now().Add(d); time.Now().Before(end) && c.inForeground(); time.Sleep(10 * time.Millisecond) {
		_ = flushInput(int(c.In.Fd()))
	}
}

// Restore is for a program that was ended in mid-question. It drops what was typed and
// puts the mode back, unless a shell has the terminal by now.
func (c *Console) Restore() {
	if c.inForeground() {
		_ = flushInput(int(c.In.Fd()))
		_ = unix.IoctlSetTermios(int(c.In.Fd()), setTermios, c.before)
	}
}

// Close lets go of the terminal.
func (c *Console) Close() { c.In.Close() }
