package terminal

import (
	"context"
	"os"
	"unsafe"

	"golang.org/x/sys/windows"
)

// ControllingPath is the process's terminal as a child can open it.
const ControllingPath = "CONIN$"

var readConsoleInput = windows.NewLazySystemDLL("kernel32.dll").NewProc("ReadConsoleInputA")

type tty struct{ in, out *os.File }

// open does not count the unseen console of the logon task, whose standard error
// goes to a file.
func open() (tty, error) {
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

func (t tty) close() { t.in.Close() }

func (t tty) write(s string) bool {
	_, err := t.out.WriteString(s)
	return err == nil
}

func (t tty) raw() (ours func() bool, restore func(answered bool), err error) {
	h := windows.Handle(t.in.Fd())
	var before uint32
	if err := windows.GetConsoleMode(h, &before); err != nil {
		return nil, nil, err
	}
	_ = windows.FlushConsoleInputBuffer(h)
	const cooked = windows.ENABLE_ECHO_INPUT | windows.ENABLE_LINE_INPUT | windows.ENABLE_PROCESSED_INPUT
	return func() bool { return true }, func(bool) { _ = windows.SetConsoleMode(h, before) }, windows.SetConsoleMode(h, before&^cooked)
}

// read takes events one by one, since a plain read could not be cancelled.
func (t tty) read(ctx context.Context, key []byte, _ func() bool) error {
	h := windows.Handle(t.in.Fd())
	for ctx.Err() == nil {
		state, err := windows.WaitForSingleObject(h, 100)
		if err != nil {
			return err
		}
		if state != windows.WAIT_OBJECT_0 {
			continue
		}
		var event struct { // INPUT_RECORD with a KEY_EVENT_RECORD
			kind uint16
			down int32
			_    [3]uint16
			char [2]byte
			_    uint32
		}
		var n uint32
		if ok, _, err := readConsoleInput.Call(uintptr(h), uintptr(unsafe.Pointer(&event)), 1, uintptr(unsafe.Pointer(&n))); ok == 0 {
			return err
		}
		if event.kind == windows.KEY_EVENT && event.down != 0 && event.char[0] != 0 {
			key[0], event.char[0] = event.char[0], 0
			return nil
		}
	}
	return ctx.Err()
}

// pass has no job to signal.
func (t tty) pass(byte) bool { return false }

// Of finds none: to reach another process's console, ours would have to be given up.
func Of(int) (*Terminal, error) { return nil, ErrNone }

func (t tty) showsLines() bool {
	var mode uint32
	return windows.GetConsoleMode(windows.Handle(t.in.Fd()), &mode) == nil && mode&windows.ENABLE_LINE_INPUT != 0
}

// Contended is false: Windows does not tell who else is reading.
func (t *Terminal) Contended() bool { return false }

// RunProgram fails, since no terminal here is a caller's.
func (t *Terminal) RunProgram(context.Context, func(context.Context)) error { return ErrNone }
