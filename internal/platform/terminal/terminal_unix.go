//go:build unix

package terminal

import (
	"context"
	"errors"

	"golang.org/x/sys/unix"
)

// Name is the terminal as a child process can open it.
const Name = "/dev/tty"

type tty int

func open() (tty, error) {
	fd, err := unix.Open(Name, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, ErrNone
	}
	t := tty(fd)
	if !t.foreground() {
		t.close()
		return 0, ErrNone
	}
	return t, nil
}

// foreground matters because a background job that reads is stopped, and with it
// the whole agent.
func (t tty) foreground() bool {
	group, err := unix.IoctlGetInt(int(t), unix.TIOCGPGRP)
	return err == nil && group == unix.Getpgrp()
}

func (t tty) close() { _ = unix.Close(int(t)) }

func (t tty) write(s string) { _, _ = unix.Write(int(t), []byte(s)) }

// raw also drops what was typed before, which was not meant for this prompt. A
// read then returns after 0.1 s at the latest.
func (t tty) raw() (restore func(), err error) {
	before, err := unix.IoctlGetTermios(int(t), getTermios)
	if err != nil {
		return nil, err
	}
	raw := *before
	raw.Lflag &^= unix.ECHO | unix.ICANON | unix.ISIG
	raw.Cc[unix.VMIN], raw.Cc[unix.VTIME] = 0, 1
	return func() { _ = unix.IoctlSetTermios(int(t), setTermios, before) }, unix.IoctlSetTermios(int(t), setTermios, &raw)
}

func (t tty) read(ctx context.Context, key []byte) error {
	for ctx.Err() == nil {
		if !t.foreground() {
			return ErrNone
		}
		n, err := unix.Read(int(t), key)
		if n == 1 {
			return nil
		}
		if err != nil && !errors.Is(err, unix.EINTR) {
			return err
		}
	}
	return ctx.Err()
}
