//go:build unix

package terminal

import (
	"errors"

	"golang.org/x/sys/unix"
)

// ownTenths marks the mode of a question on /dev/tty, such as that of `hwagent unlock`, so that
// nobody takes it for a remnant. A lock on that file would say nothing about the device.
const ownTerminalVTIME = hiddenVTIME + 1

func (t tty) mode() (*unix.Termios, error) { return unix.IoctlGetTermios(t.fd, getTermios) }

func (t tty) setMode(mode *unix.Termios) error { return unix.IoctlSetTermios(t.fd, setTermios, mode) }

// flushAndSetMode first drops what was typed, which is not meant for whoever reads next.
func (t tty) flushAndSetMode(mode *unix.Termios) error {
	return errors.Join(flushInput(t.fd), t.setMode(mode))
}

// showsLines reports whether the terminal is as a shell leaves it for a command. A
// full-screen program, an open ssh session and a password prompt all change that.
func (t tty) isCooked() bool {
	const cooked = unix.ICANON | unix.ECHO
	mode, err := t.mode()
	return err == nil && mode.Lflag&(cooked|hiddenSetFlags) == cooked
}

// A hiddenMode has keys read unseen and unedited, so that the terminal's queue holds no
// part of a PIN. Ctrl-C and Ctrl-Z become keys, so that neither gives a shell the
// terminal in this mode.
type hiddenMode struct {
	tty
	original, hidden unix.Termios
	restoredInTime   bool // it was put back before a shell could see it
}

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

// keymap returns the keys as the person has set them with stty. Where one key has two
// actions, the later holds, as in the kernel.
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

// matches leaves out PENDIN, which is the kernel's to set.
func (m *hiddenMode) matches(mode *unix.Termios) bool {
	return mode.Lflag&^unix.PENDIN == m.hidden.Lflag&^unix.PENDIN && mode.Iflag == m.hidden.Iflag
}

// restore leaves a mode alone that another program has set since.
func (m *hiddenMode) restore() {
	if m.isActive() {
		err := m.flushAndSetMode(&m.original)
		m.restoredInTime = err == nil && m.isForeground()
	}
	m.unlock()
}
