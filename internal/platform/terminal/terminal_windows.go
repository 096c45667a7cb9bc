package terminal

import (
	"context"
	"os"
	"unsafe"

	"golang.org/x/sys/windows"
)

// ControllingPath is the path by which this process, or a child, opens its console.
const ControllingPath = "CONIN$"

// Asterisks replace reverse video, because a console may not support escape sequences.
const reverseVideo, normalVideo = "***", "***"

var readConsoleInput = windows.NewLazySystemDLL("kernel32.dll").NewProc("ReadConsoleInputA")

type tty struct{ in, out *os.File }

// openControlling opens the process's console. It rejects the hidden console of the logon task, whose
// standard error goes to a file.
func openControlling() (tty, error) {
	var mode uint32
	if windows.GetConsoleMode(windows.Stderr, &mode) != nil {
		return tty{}, ErrNone
	}
	in, err := os.OpenFile(ControllingPath, os.O_RDWR, 0)
	if err != nil {
		return tty{}, ErrNone
	}
	return tty{in, os.Stderr}, nil
}

func (t tty) input() windows.Handle { return windows.Handle(t.in.Fd()) }

func (t tty) close() { t.in.Close() }

func (t tty) write(s string) bool {
	_, err := t.out.WriteString(s)
	return err == nil
}

// A hiddenMode is the console mode during a prompt. Keys are read without echo or line editing.
type hiddenMode struct {
	tty
	original uint32
}

func (t tty) hideInput() (*hiddenMode, error) {
	const cooked = windows.ENABLE_ECHO_INPUT | windows.ENABLE_LINE_INPUT | windows.ENABLE_PROCESSED_INPUT
	m := &hiddenMode{tty: t}
	if err := windows.GetConsoleMode(t.input(), &m.original); err != nil {
		return nil, err
	}
	_ = windows.FlushConsoleInputBuffer(t.input())
	return m, windows.SetConsoleMode(t.input(), m.original&^cooked)
}

// keymap returns the usual Unix keys, plus the console's own Escape and Ctrl-Backspace.
func (m *hiddenMode) keymap() keymap {
	const ctrl = 0x1f
	keys := baseKeymap()
	keys.actions['C'&ctrl] = interrupt
	keys.actions['\\'&ctrl] = quit
	keys.actions['D'&ctrl] = endOfInput
	keys.actions['Z'&ctrl] = endOfInput
	keys.actions['U'&ctrl] = eraseLine
	keys.actions[escape] = eraseLine
	keys.actions['W'&ctrl] = eraseWord
	keys.actions[del] = eraseWord
	return keys
}

func (m *hiddenMode) isActive() bool { return true }

func (m *hiddenMode) restore() { _ = windows.SetConsoleMode(m.input(), m.original) }

// repairLater does nothing, because hwagent never uses a caller's terminal on Windows.
func (m *hiddenMode) repairLater() {}

// keyEvent is an INPUT_RECORD with a KEY_EVENT_RECORD.
type keyEvent struct {
	kind uint16
	down int32
	_    [3]uint16
	char [2]byte
	_    uint32
}

// readKey reads one input event if there is one, and reports whether it was a key press.
func (t tty) readKey(key []byte) (pressed bool, err error) {
	state, err := windows.WaitForSingleObject(t.input(), 0)
	if err != nil || state != windows.WAIT_OBJECT_0 {
		return false, err
	}
	var event keyEvent
	var n uint32
	console := uintptr(t.input())
	ok, _, err := readConsoleInput.Call(console, uintptr(unsafe.Pointer(&event)), 1, uintptr(unsafe.Pointer(&n)))
	if ok == 0 {
		return false, err
	}
	key[0] = event.char[0]
	event.char[0] = 0
	return event.kind == windows.KEY_EVENT && event.down != 0 && key[0] != 0, nil
}

// isForeground always reports true, because Windows has no job control.
func (t tty) isForeground() bool { return true }

// signal only cancels the prompt, because there is no job to send a signal to.
func (t tty) signal(action) error { return ErrCancelled }

// Of always fails, because a process must give up its own console to attach to another one.
func Of(int) (*Terminal, error) { return nil, ErrNone }

// CheckMode fails if a program has set the console up to read keys.
func (t tty) CheckMode() error {
	var mode uint32
	if windows.GetConsoleMode(t.input(), &mode) != nil || mode&windows.ENABLE_LINE_INPUT == 0 {
		return ErrContended
	}
	return nil
}

// InPipeline always reports false, because hwagent never uses a caller's terminal on Windows.
func (t tty) InPipeline() bool { return false }

// RunProgram always fails, because hwagent never uses a caller's terminal on Windows.
func (t *Terminal) RunProgram(context.Context, func(context.Context)) error { return ErrNone }
