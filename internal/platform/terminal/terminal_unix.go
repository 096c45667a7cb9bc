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

// ControllingPath is the process's terminal as a child can open it.
const ControllingPath = "/dev/tty"

// keyPoll is the pause between reads. macOS cannot wait for a terminal with poll or kqueue.
const keyPoll = 10 * time.Millisecond

// A tty never blocks: a terminal that was stopped with Ctrl-S holds up nobody.
type tty struct {
	fd     int
	caller int      // 0 for our own terminal, and
	job    peer.Job // then zero too
}

func openTTY(path string, caller int, job peer.Job) (tty, error) {
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return tty{}, ErrNone
	}
	t := tty{fd, caller, job}
	if !t.foreground() {
		t.close()
		return tty{}, ErrNone
	}
	return t, nil
}

func open() (tty, error) { return openTTY(ControllingPath, 0, peer.Job{}) }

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
	t, err := openTTY(path, pid, job)
	if err != nil {
		return nil, err
	}
	var stat unix.Stat_t
	if !t.showsLines() || unix.Fstat(t.fd, &stat) != nil || int(stat.Uid) != os.Geteuid() {
		t.close()
		return nil, ErrNone
	}
	return &Terminal{tty: t, Place: Place{path, job.Group}}, nil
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

// foreground reports whether the caller is still alive, and in the terminal's
// foreground job. That matters for our own terminal too: a background job that
// reads is stopped, and with it the whole agent.
func (t tty) foreground() bool {
	if t.job.Group == 0 {
		group, err := unix.IoctlGetInt(t.fd, unix.TIOCGPGRP)
		return err == nil && group == unix.Getpgrp()
	}
	now, alive := peer.JobOf(t.caller)
	return alive && now.Terminal == t.job.Terminal && now.Foreground == t.job.Group && now.Group == t.job.Group
}

func (t tty) close() { _ = unix.Close(t.fd) }

func (t tty) write(s string) bool {
	n, _ := unix.Write(t.fd, []byte(s))
	return n == len(s)
}

func (t tty) read(ctx context.Context, key []byte, ours func() bool) error {
	for ; ctx.Err() == nil; _ = clock.Sleep(ctx, keyPoll) {
		if !ours() {
			return ErrLeft
		}
		n, err := unix.Read(t.fd, key)
		if n == 0 && ours() { // how Linux passes on Ctrl-D in this mode
			key[0], n = ctrlD, 1
		}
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

// RunProgram runs a program that reads from the terminal by itself. Its context ends when
// the job leaves the foreground. However it ends, the terminal is put back.
func (t *Terminal) RunProgram(ctx context.Context, run func(context.Context)) error {
	before, err := t.mode()
	if err != nil || !t.write("\n") {
		return errStopped
	}
	running, end := context.WithCancelCause(ctx)
	defer end(nil)
	flushed := make(chan struct{})
	go func() {
		defer close(flushed)
		for clock.Sleep(running, keyPoll) == nil {
			if !t.foreground() {
				end(ErrLeft)
			}
		}
		_ = flushInput(t.fd) // at once, since a shell may be about to read
	}()
	run(running)
	err = context.Cause(running)
	end(nil)
	<-flushed
	if leader, _ := peer.JobOf(t.job.Session); leader.Foreground != t.job.Group {
		return ErrInterrupted // and the mode is the shell's by now
	}
	return errors.Join(err, t.setMode(before))
}
