package terminal

import (
	"context"
	"os"
	"unsafe"

	"golang.org/x/sys/windows"
)

// ControllingPath is the process's terminal as a child can open it.
const ControllingPath = "CONIN$"

// A console may not know escape sequences.
const reverseVideo, normalVideo = "***", "***"

var readConsoleInput = windows.NewLazySystemDLL("kernel32.dll").NewProc("ReadConsoleInputA")

type tty struct{ in, out *os.File }

// openControlling does not count the unseen console of the logon task, whose standard
// error goes to a file.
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

// A hiddenMode has keys read unseen and unedited.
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

// keymap has the usual keys of Unix, and a console's own: Escape and Ctrl-Backspace.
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

// mendLater has nothing to do, since no terminal here is a caller's.
func (m *hiddenMode) repairLater() {}

// keyEvent is an INPUT_RECORD with a KEY_EVENT_RECORD.
type keyEvent struct {
	kind uint16
	down int32
	_    [3]uint16
	char [2]byte
	_    uint32
}

// readKey takes one event, and does not wait for it.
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

// foreground is true, as Windows has no job control.
func (t tty) isForeground() bool { return true }

// signal has no job to send one to.
func (t tty) signal(action) error { return ErrCancelled }

// Of finds none: to reach another process's console, ours would have to be given up.
func Of(int) (*Terminal, error) { return nil, ErrNone }

// CheckMode fails if a program has set the console up to read keys.
func (t tty) CheckMode() error {
	var mode uint32
	if windows.GetConsoleMode(t.input(), &mode) != nil || mode&windows.ENABLE_LINE_INPUT == 0 {
		return ErrContended
	}
	return nil
}

// InPipeline is false, since no terminal here is a caller's.
func (t tty) InPipeline() bool { return false }

// RunProgram fails, since no terminal here is a caller's.
func (t *Terminal) RunProgram(context.Context, func(context.Context)) error { return ErrNone }
