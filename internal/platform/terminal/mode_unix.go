//go:build unix

package terminal

import (
	"errors"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"hwagent/internal/platform/peer"
)

// mendPoll is short enough for a command to have its terminal in order before anybody types.
const mendPoll = 20 * time.Millisecond

// asking has the devices on which a question is open, whose mode is not to be mended.
var asking sync.Map

func (t tty) mode() (*unix.Termios, error) { return unix.IoctlGetTermios(t.fd, getTermios) }

func (t tty) showsLines() bool {
	const lines = unix.ICANON | unix.ECHO
	mode, err := t.mode()
	return err == nil && mode.Lflag&(lines|hidingSets) == lines
}

// setMode first drops what was typed, which is not meant for whoever reads next.
func (t tty) setMode(mode *unix.Termios) error {
	return errors.Join(flushInput(t.fd), unix.IoctlSetTermios(t.fd, setTermios, mode))
}

// raw has each key read at once and unseen, so that the kernel holds no part of a PIN.
// Ctrl-C and Ctrl-Z become keys, so that neither gives a shell the terminal in this
// mode. ours reports whether that is still how things are.
func (t tty) raw() (ours func() bool, restore func(answered bool), err error) {
	before, err := t.mode()
	if err != nil {
		return nil, nil, err
	}
	raw := *before
	raw.Lflag = raw.Lflag&^hidingClears | hidingSets
	raw.Cc[unix.VMIN], raw.Cc[unix.VTIME] = 1, 0
	unchanged := func() bool {
		now, err := t.mode()
		return err == nil && now.Lflag&^unix.PENDIN == raw.Lflag&^unix.PENDIN && now.Iflag == raw.Iflag
	}
	asking.Store(t.job.Terminal, true)
	return func() bool { return t.foreground() && unchanged() }, func(answered bool) {
		defer asking.Delete(t.job.Terminal)
		if unchanged() {
			_ = t.setMode(before)
		}
		if answered || t.caller == 0 {
			return
		}
		if fd, err := unix.FcntlInt(uintptr(t.fd), unix.F_DUPFD_CLOEXEC, 0); err == nil {
			go tty{fd, t.caller, t.job}.mend(before, &raw)
		}
	}, t.setMode(&raw)
}

// mend is for a job that has ended under the prompt. If it did so with an exit status,
// its shell has taken our mode for the usual one, and sets it again for each command.
// mend takes it back out until the terminal shows lines without our help.
func (t tty) mend(before, raw *unix.Termios) {
	defer t.close()
	for ; ; time.Sleep(mendPoll) {
		now, err := t.mode()
		if leader, _ := peer.JobOf(t.job.Session); err != nil || leader.Terminal != t.job.Terminal {
			return
		}
		switch _, open := asking.Load(t.job.Terminal); {
		case open:
		case now.Lflag == raw.Lflag && now.Iflag == raw.Iflag:
			_ = unix.IoctlSetTermios(t.fd, setTermios, before)
		case now.Lflag&hidingSets != 0:
			now.Lflag &^= hidingSets
			_ = unix.IoctlSetTermios(t.fd, setTermios, now)
		case t.showsLines():
			if time.Sleep(mendPoll); t.showsLines() { // not just between two of the shell's steps
				return
			}
		}
	}
}
