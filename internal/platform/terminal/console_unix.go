//go:build unix

package terminal

import (
	"context"
	"os"

	"github.com/awnumar/memguard"
	"golang.org/x/sys/unix"
)

// A Console is the process's own terminal, opened for a program that does its own prompting.
type Console struct {
	In, Out *os.File
}

// OpenConsole fails unless the process is in the foreground of a terminal in cooked mode. A full-screen
// program, such as an editor that runs git, turns that mode off.
func OpenConsole() (*Console, error) {
	fd, err := unix.Open("/dev/tty", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, ErrNone
	}
	file := os.NewFile(uintptr(fd), "/dev/tty")
	c := &Console{In: file, Out: file}
	mode, err := unix.IoctlGetTermios(fd, getTermios)
	const cooked = unix.ICANON | unix.ECHO
	if err != nil || mode.Lflag&cooked != cooked || !c.inForeground() {
		c.Close()
		return nil, ErrNone
	}
	return c, nil
}

func (c *Console) inForeground() bool {
	group, err := unix.IoctlGetInt(int(c.In.Fd()), unix.TIOCGPGRP)
	return err == nil && group == unix.Getpgrp()
}

// ReadLine reads a line that is echoed as it is typed, until ctx ends. It waits with select,
// because on macOS poll does not support /dev/tty and returns at once.
func (c *Console) ReadLine(ctx context.Context) (*memguard.LockedBuffer, error) {
	fd := int(c.In.Fd())
	for ctx.Err() == nil {
		var readable unix.FdSet
		readable.Set(fd)
		if n, _ := unix.Select(fd+1, &readable, nil, nil, &unix.Timeval{Usec: 50_000}); n > 0 {
			return ReadLine(c.In)
		}
	}
	return nil, ctx.Err()
}

// Close releases the terminal.
func (c *Console) Close() { c.In.Close() }

// HidesTyping reports whether the program on a terminal has turned echo off.
func HidesTyping(device *os.File) bool {
	mode, err := unix.IoctlGetTermios(int(device.Fd()), getTermios)
	return err == nil && mode.Lflag&unix.ECHO == 0
}
