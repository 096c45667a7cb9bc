//go:build unix

package terminal

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"hwagent/internal/platform/clock"
	"hwagent/internal/platform/peer"
)

// OwnPath is the process's terminal as a child can open it.
const OwnPath = "/dev/tty"

// keyPoll is the pause between reads. macOS cannot wait for a terminal with poll or kqueue.
const keyPoll = 10 * time.Millisecond

// A tty never blocks: a terminal that was stopped with Ctrl-S holds up nobody.
type tty struct {
	fd  int
	job peer.Job // zero for our own terminal
}

func openTTY(path string, job peer.Job) (tty, error) {
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return tty{}, ErrNone
	}
	t := tty{fd, job}
	if !t.foreground() {
		t.close()
		return tty{}, ErrNone
	}
	return t, nil
}

func open() (tty, error) { return openTTY(OwnPath, peer.Job{}) }

// Of returns the terminal on which a process runs, if that is this user's, has the
// process in its foreground job, and shows plain lines. A full-screen program, an
// open ssh session and a password prompt all switch those off.
func Of(pid int) (*Terminal, error) {
	job, ok := peer.JobOf(pid)
	if !ok || job.Terminal == 0 {
		return nil, ErrNone
	}
	path := devicePath(job.Terminal)
	if !seenBy(pid, path) {
		return nil, ErrNone
	}
	t, err := openTTY(path, job)
	if err != nil {
		return nil, err
	}
	var stat unix.Stat_t
	if !t.showsLines() || unix.Fstat(t.fd, &stat) != nil || int(stat.Uid) != os.Geteuid() {
		t.close()
		return nil, ErrNone
	}
	return &Terminal{tty: t, Place: Place{path, job.Group}, caller: pid}, nil
}

func devicePath(device uint64) string {
	for _, pattern := range []string{"/dev/pts/*", "/dev/tty?*"} {
		paths, _ := filepath.Glob(pattern)
		for _, path := range paths {
			var stat unix.Stat_t
			if unix.Lstat(path, &stat) == nil && stat.Mode&unix.S_IFMT == unix.S_IFCHR && uint32(stat.Rdev) == uint32(device) {
				return path
			}
		}
	}
	return ""
}

// foreground matters for our own terminal too: a background job that reads is
// stopped, and with it the whole agent.
func (t tty) foreground() bool {
	if t.job.Group == 0 {
		group, err := unix.IoctlGetInt(t.fd, unix.TIOCGPGRP)
		return err == nil && group == unix.Getpgrp()
	}
	leader, ok := peer.JobOf(t.job.Session)
	return ok && leader.Terminal == t.job.Terminal && leader.Foreground == t.job.Group
}

func (t tty) close() { _ = unix.Close(t.fd) }

func (t tty) write(s string) bool {
	n, _ := unix.Write(t.fd, []byte(s))
	return n == len(s)
}

func (t tty) mode() (*unix.Termios, error) { return unix.IoctlGetTermios(t.fd, getTermios) }

func (t tty) showsLines() bool {
	const lines = unix.ICANON | unix.ECHO
	mode, err := t.mode()
	return err == nil && mode.Lflag&lines == lines
}

// setMode first drops what was typed, which is not meant for whoever reads next.
func (t tty) setMode(mode *unix.Termios) error {
	return errors.Join(flushInput(t.fd), unix.IoctlSetTermios(t.fd, setTermios, mode))
}

// raw has each key read at once, so that the kernel holds no part of a PIN, and
// makes keys of Ctrl-C and Ctrl-Z, so that no shell gets the terminal in this mode.
// ours reports whether that is still how things are.
func (t tty) raw() (ours func() bool, restore func(), err error) {
	before, err := t.mode()
	if err != nil {
		return nil, nil, err
	}
	raw := *before
	raw.Lflag &^= unix.ECHO | unix.ICANON | unix.ISIG
	raw.Cc[unix.VMIN], raw.Cc[unix.VTIME] = 1, 0
	unchanged := func() bool {
		now, err := t.mode()
		return err == nil && now.Lflag&(unix.ECHO|unix.ICANON|unix.ISIG) == 0 && now.Iflag == raw.Iflag
	}
	return func() bool { return t.foreground() && unchanged() }, func() {
		if unchanged() { // else a shell has taken over, and set a mode of its own
			_ = t.setMode(before)
		}
	}, t.setMode(&raw)
}

func (t tty) read(ctx context.Context, key []byte, ours func() bool) error {
	for ; ctx.Err() == nil; _ = clock.Sleep(ctx, keyPoll) {
		if !ours() {
			return ErrLeft
		}
		n, err := unix.Read(t.fd, key)
		if n == 1 {
			return nil
		}
		if !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.EINTR) {
			return ErrLeft // it was closed
		}
	}
	return ctx.Err()
}

// pass sends the signal that a key stands for to the caller's job, and reports
// whether there is such a job.
func (t tty) pass(key byte) bool {
	if t.job.Group > 1 {
		_ = unix.Kill(-t.job.Group, map[byte]unix.Signal{ctrlC: unix.SIGINT, ctrlZ: unix.SIGTSTP, ctrlBackslash: unix.SIGQUIT}[key])
	}
	return t.job.Group > 1
}

// Lend runs a program that reads from the terminal by itself. Its context ends when
// the job leaves the foreground. However it ends, the terminal is put back.
func (t *Terminal) Lend(ctx context.Context, run func(context.Context)) error {
	before, err := t.mode()
	if err != nil || !t.write("\n") {
		return errStopped
	}
	lent, end := context.WithCancelCause(ctx)
	defer end(nil)
	flushed := make(chan struct{})
	go func() {
		defer close(flushed)
		for clock.Sleep(lent, keyPoll) == nil {
			if !t.foreground() {
				end(ErrLeft)
			}
		}
		_ = flushInput(t.fd) // at once, since a shell may be about to read
	}()
	run(lent)
	err = context.Cause(lent)
	end(nil)
	if <-flushed; !t.foreground() {
		return ErrLeft
	}
	return errors.Join(err, t.setMode(before))
}
