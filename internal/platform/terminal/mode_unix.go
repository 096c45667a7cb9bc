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

func (t tty) setMode(mode *unix.Termios) error { return unix.IoctlSetTermios(t.fd, setTermios, mode) }

// flushAndSetMode first drops what was typed, which is not meant for whoever reads next.
func (t tty) flushAndSetMode(mode *unix.Termios) error {
	return errors.Join(flushInput(t.fd), t.setMode(mode))
}

// showsLines reports whether the terminal is as a shell leaves it for a command. A
// full-screen program, an open ssh session and a password prompt all change that.
func (t tty) showsLines() bool {
	const lines = unix.ICANON | unix.ECHO
	mode, err := t.mode()
	return err == nil && mode.Lflag&(lines|hidingSets) == lines
}

// A hiddenMode has keys read unseen and unedited, so that the terminal's queue holds no
// part of a PIN. Ctrl-C and Ctrl-Z become keys, so that neither gives a shell the
// terminal in this mode.
type hiddenMode struct {
	tty
	before, hidden unix.Termios
}

func (t tty) hideInput() (*hiddenMode, error) {
	before, err := t.mode()
	if err != nil {
		return nil, err
	}
	m := &hiddenMode{tty: t, before: *before, hidden: *before}
	m.hidden.Lflag &^= hidingClears
	m.hidden.Lflag |= hidingSets
	m.hidden.Cc[unix.VMIN] = readKeys
	m.hidden.Cc[unix.VTIME] = readTenths
	asking.Store(t.job.Terminal, true)
	if err := t.flushAndSetMode(&m.hidden); err != nil {
		m.restore()
		return nil, err
	}
	return m, nil
}

// keymap returns the keys as the person has set them with stty. Where one key has two
// actions, the later holds, as in the kernel.
func (m *hiddenMode) keymap() keymap {
	extended := m.before.Lflag&unix.IEXTEN != 0
	flowControl := m.before.Iflag&unix.IXON != 0
	keys := baseKeymap()
	keys.utf8 = m.before.Iflag&unix.IUTF8 != 0
	for _, setting := range []struct {
		index int
		does  action
		on    bool
	}{
		{unix.VEOF, endOfInput, true},
		{unix.VLNEXT, quoteNext, extended},
		{unix.VKILL, eraseLine, true},
		{unix.VWERASE, eraseWord, extended},
		{unix.VERASE, eraseCharacter, true},
		{unix.VSUSP, suspend, true},
		{unix.VQUIT, quit, true},
		{unix.VINTR, interrupt, true},
		{unix.VSTOP, ignore, flowControl},
		{unix.VSTART, ignore, flowControl},
	} {
		key := m.before.Cc[setting.index]
		if setting.on && key != noKey {
			keys.actions[key] = setting.does
		}
	}
	return keys
}

func (m *hiddenMode) inForce() bool {
	now, err := m.mode()
	return err == nil && m.matches(now)
}

// matches leaves out PENDIN, which is the kernel's to set.
func (m *hiddenMode) matches(mode *unix.Termios) bool {
	return mode.Lflag&^unix.PENDIN == m.hidden.Lflag&^unix.PENDIN && mode.Iflag == m.hidden.Iflag
}

// restore leaves a mode alone that another program has set since.
func (m *hiddenMode) restore() {
	if m.inForce() {
		_ = m.flushAndSetMode(&m.before)
	}
	asking.Delete(m.job.Terminal)
}

// mendLater is for a job that has ended under the prompt. If it did so with an exit
// status, its shell has taken our mode for the usual one, and sets it again for each
// command. We take it back out until the terminal shows lines without our help.
func (m *hiddenMode) mendLater() {
	if m.caller == 0 {
		return
	}
	fd, err := unix.FcntlInt(uintptr(m.fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return
	}
	later := *m
	later.fd = fd
	go func() {
		defer later.close()
		// Twice in a row, since once may be between two of the shell's steps.
		for inOrder := 0; inOrder < 2 && later.sessionLasts(); time.Sleep(mendPoll) {
			if later.mend() {
				inOrder++
			} else {
				inOrder = 0
			}
		}
	}()
}

func (t tty) sessionLasts() bool {
	leader, alive := peer.JobOf(t.job.Session)
	_, err := t.mode()
	return alive && err == nil && leader.Terminal == t.job.Terminal
}

// mend takes out what is left of our mode, and reports whether all was in order without that.
func (m *hiddenMode) mend() (inOrder bool) {
	now, err := m.mode()
	_, questionIsOpen := asking.Load(m.job.Terminal)
	switch {
	case err != nil || questionIsOpen:
	case m.matches(now):
		_ = m.setMode(&m.before)
	case now.Lflag&hidingSets != 0: // a program has built its own mode on ours
		now.Lflag &^= hidingSets
		if now.Cc[unix.VMIN] == readKeys {
			now.Cc[unix.VMIN] = m.before.Cc[unix.VMIN]
			now.Cc[unix.VTIME] = m.before.Cc[unix.VTIME]
		}
		_ = m.setMode(now)
	default:
		return m.showsLines()
	}
	return false
}
