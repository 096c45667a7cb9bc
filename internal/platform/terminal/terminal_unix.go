//go:build unix

package terminal

import (
	"errors"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"hwagent/internal/platform/peer"
)

// ControllingPath is the path by which this process, or a child, opens its controlling terminal.
const ControllingPath = "/dev/tty"

const reverseVideo, normalVideo = "\x1b[1;7m", "\x1b[0m"

const (
	// suspendTimeout is how long a job gets to stop after Ctrl-Z, which it may also ignore.
	suspendTimeout  = 2 * time.Second
	jobPollInterval = 10 * time.Millisecond
	// writeTimeout is how long a terminal may refuse output before it counts as stopped, as after Ctrl-S.
	// A working terminal also refuses output while it is full or another program is writing.
	writeTimeout = 250 * time.Millisecond
)

// A tty is a terminal device in non-blocking mode, so that a stopped terminal delays nobody for long.
type tty struct {
	fd           int
	path         string
	writeTimeout time.Duration

	// These are all zero for this process's own terminal:
	caller int // a PID
	job    peer.Job
	relay  string // the caller's name, if it only passes keys on to the real caller's terminal
}

func openDevice(path string) (fd int, err error) {
	return unix.Open(path, unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
}

func openTTY(path string, caller int, job peer.Job) (tty, error) {
	fd, err := openDevice(path)
	if err != nil {
		return tty{}, ErrNone
	}
	t := tty{fd: fd, path: path, writeTimeout: writeTimeout, caller: caller, job: job}
	if !t.isForeground() {
		t.close()
		return tty{}, ErrNone
	}
	return t, nil
}

func openControlling() (tty, error) { return openTTY(ControllingPath, 0, peer.Job{}) }

// isForeground reports whether the caller is still alive and in the terminal's foreground job. On this
// process's own terminal, the caller is this process.
func (t tty) isForeground() bool {
	if t.caller == 0 {
		group, err := unix.IoctlGetInt(t.fd, unix.TIOCGPGRP)
		return err == nil && group == unix.Getpgrp()
	}
	now, alive := peer.JobOf(t.caller)
	sameJob := now.Terminal == t.job.Terminal && now.Group == t.job.Group
	return alive && sameJob && now.Foreground == now.Group
}

func (t tty) close() { _ = unix.Close(t.fd) }

// write reports whether the terminal accepted all of s. It adds a carriage return to each newline if the
// terminal does not do that itself.
func (t tty) write(s string) bool {
	const returnsCarriage = unix.OPOST | unix.ONLCR
	if mode, err := t.mode(); err == nil && mode.Oflag&returnsCarriage != returnsCarriage {
		s = strings.ReplaceAll(s, "\n", "\r\n")
	}
	for rest := []byte(s); len(rest) > 0; {
		n, err := t.writeSome(rest)
		if err != nil {
			return false
		}
		rest = rest[n:]
	}
	return true
}

// writeSome waits until the terminal accepts part of text, or until writeTimeout has passed.
func (t tty) writeSome(text []byte) (int, error) {
	deadline := time.Now().Add(t.writeTimeout)
	for {
		lastTry := time.Now().After(deadline)
		n, err := unix.Write(t.fd, text)
		if !isTemporary(err) || lastTry {
			return n, err
		}
		time.Sleep(time.Millisecond)
	}
}

// isTemporary reports whether a read or write that has failed may work the next time.
func isTemporary(err error) bool { return errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) }

// signal sends the caller's job the signal that the key would have caused outside the hidden mode, and
// returns the error that ends the prompt. The key only cancels the prompt on this process's own terminal,
// and for a job that hwagent may not signal, as under sudo.
func (t tty) signal(key action) error {
	if t.job.Group <= 1 {
		return ErrCancelled
	}
	signals := map[action]unix.Signal{interrupt: unix.SIGINT, quit: unix.SIGQUIT, suspend: unix.SIGTSTP}
	if err := unix.Kill(-t.job.Group, signals[key]); err != nil {
		return ErrCancelled
	}
	if key != suspend {
		return ErrInterrupted
	}
	t.awaitSuspension()
	return ErrSuspended
}

// awaitSuspension waits until the job has stopped, so that it is not prompted again before then.
func (t tty) awaitSuspension() {
	runs := func(p peer.Process) bool {
		job, alive := peer.JobOf(p.PID)
		return alive && !job.Stopped
	}
	deadline := time.Now().Add(suspendTimeout)
	for slices.ContainsFunc(peer.InGroup(t.job.Group), runs) && time.Now().Before(deadline) {
		time.Sleep(jobPollInterval)
	}
}
