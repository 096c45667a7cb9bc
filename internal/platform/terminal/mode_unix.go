//go:build unix

package terminal

import (
	"errors"

	"golang.org/x/sys/unix"
)

// ownTerminalVTIME marks the mode of a prompt on /dev/tty, such as that of `hwagent unlock`, so that no
// repair mistakes it for a leftover. Such a prompt cannot use the lock, because locking /dev/tty does not
// lock the device behind it.
const ownTerminalVTIME = hiddenVTIME + 1

func (t tty) mode() (*unix.Termios, error) { return unix.IoctlGetTermios(t.fd, getTermios) }

func (t tty) setMode(mode *unix.Termios) error { return unix.IoctlSetTermios(t.fd, setTermios, mode) }

// flushAndSetMode discards pending input, which is not meant for the next reader, and sets the mode.
func (t tty) flushAndSetMode(mode *unix.Termios) error {
	return errors.Join(flushInput(t.fd), t.setMode(mode))
}

// isCooked reports whether the terminal is in canonical mode with echo, as a shell leaves it for a
// command. A full-screen program, an open ssh session and a password prompt all change that.
func (t tty) isCooked() bool {
	const cooked = unix.ICANON | unix.ECHO
	mode, err := t.mode()
	return err == nil && mode.Lflag&(cooked|hiddenSetFlags) == cooked
}

// A hiddenMode is the terminal mode during a prompt. Keys are read without echo or line editing, so that
// the terminal's queue holds no part of a PIN. Ctrl-C and Ctrl-Z arrive as ordinary keys, so that neither
// hands the terminal to a shell in this mode.
type hiddenMode struct {
	tty
	original, hidden unix.Termios
	restoredInTime   bool // the original mode was restored before a shell could see this one
}

// hideInput puts the terminal into the hidden mode until restore is called.
func (t tty) hideInput() (*hiddenMode, error) {
	if err := t.lockForPrompt(); err != nil {
		return nil, err
	}
	before, err := t.mode()
	if err != nil {
		t.unlock()
		return nil, err
	}
	m := &hiddenMode{tty: t, original: *before, hidden: *before}
	m.hidden.Lflag &^= hiddenClearFlags
	m.hidden.Lflag |= hiddenSetFlags
	m.hidden.Cc[unix.VMIN] = hiddenVMIN
	m.hidden.Cc[unix.VTIME] = hiddenVTIME
	if t.caller == 0 {
		m.hidden.Cc[unix.VTIME] = ownTerminalVTIME
	}
	if err := t.flushAndSetMode(&m.hidden); err != nil {
		m.restore()
		return nil, err
	}
	return m, nil
}

// keymap returns the keys as the user has set them with stty. If one key has two actions, the later one in
// the list wins, as in the kernel.
func (m *hiddenMode) keymap() keymap {
	extended := m.original.Lflag&unix.IEXTEN != 0
	flowControl := m.original.Iflag&unix.IXON != 0
	keys := baseKeymap()
	keys.utf8 = m.original.Iflag&unix.IUTF8 != 0
	for _, setting := range []struct {
		index  int
		action action
		on     bool
	}{
		{unix.VEOF, endOfInput, true},
		{unix.VLNEXT, literalNext, extended},
		{unix.VKILL, eraseLine, true},
		{unix.VWERASE, eraseWord, extended},
		{unix.VERASE, eraseCharacter, true},
		{unix.VSUSP, suspend, true},
		{unix.VQUIT, quit, true},
		{unix.VINTR, interrupt, true},
		{unix.VSTOP, ignore, flowControl},
		{unix.VSTART, ignore, flowControl},
	} {
		key := m.original.Cc[setting.index]
		if setting.on && key != disabledKey {
			keys.actions[key] = setting.action
		}
	}
	return keys
}

func (m *hiddenMode) isActive() bool {
	now, err := m.mode()
	return err == nil && m.matches(now)
}

// matches reports whether mode is the hidden mode. It ignores PENDIN, which the kernel sets by itself.
func (m *hiddenMode) matches(mode *unix.Termios) bool {
	return mode.Lflag&^unix.PENDIN == m.hidden.Lflag&^unix.PENDIN && mode.Iflag == m.hidden.Iflag
}

// restore brings back the original mode, unless another program has set its own in the meantime.
func (m *hiddenMode) restore() {
	if m.isActive() {
		err := m.flushAndSetMode(&m.original)
		m.restoredInTime = err == nil && m.isForeground()
	}
	m.unlock()
}
