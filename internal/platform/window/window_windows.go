package window

import (
	"context"
	"fmt"
	"runtime"
	"sync"
	"unicode/utf16"
	"unsafe"

	"golang.org/x/sys/windows"
)

var (
	user32            = windows.NewLazySystemDLL("user32.dll")
	createDialog      = user32.NewProc("CreateDialogIndirectParamW")
	destroyWindow     = user32.NewProc("DestroyWindow")
	getMessage        = user32.NewProc("GetMessageW")
	isDialogMessage   = user32.NewProc("IsDialogMessageW")
	dispatchMessage   = user32.NewProc("DispatchMessageW")
	postMessage       = user32.NewProc("PostMessageW")
	windowStation     = user32.NewProc("GetProcessWindowStation")
	objectInformation = user32.NewProc("GetUserObjectInformationW")
)

// template is a DLGTEMPLATE without controls, and what follows it.
type template struct {
	style, extendedStyle uint32
	_                    [7]uint16 // no controls, place, size, menu or class
	title                [len("hwagent") + 1]uint16
	points               uint16
	font                 [len("Segoe UI") + 1]uint16
}

// A Window is an empty dialog box, hidden at first. It belongs to the goroutine
// that Run gives it to.
type Window struct {
	Handle  uintptr
	ctx     context.Context
	receive func(message uint32, argument uintptr)
}

// Go never frees a callback, so all windows share one.
var (
	listening sync.Map // *Window by handle
	procedure = windows.NewCallback(func(handle, message, argument, _ uintptr) uintptr {
		entry, _ := listening.Load(handle)
		if w, ok := entry.(*Window); ok {
			w.receive(uint32(message), argument)
		}
		return 0 // the system does its part too
	})
)

// Run makes a window, and destroys it when use returns.
func Run(ctx context.Context, use func(*Window) error) error {
	runtime.LockOSThread() // a window's messages go to the thread that made it
	defer runtime.UnlockOSThread()
	const popup, caption, closeButton, modalFrame, hasFont, topmost = 0x80000000, 0xc00000, 0x80000, 0x80, 0x40, 0x8
	t := template{style: popup | caption | closeButton | modalFrame | hasFont, extendedStyle: topmost, points: 9}
	copy(t.title[:], UTF16("hwagent"))
	copy(t.font[:], UTF16("Segoe UI"))
	handle, _, err := createDialog.Call(0, uintptr(unsafe.Pointer(&t)), 0, procedure, 0)
	if handle == 0 {
		return fmt.Errorf("cannot make a window: %w", err)
	}
	defer Call(destroyWindow, handle)
	return use(&Window{Handle: handle, ctx: ctx})
}

// Listen shows each message to done, until that returns true or Run's context ends.
func (w *Window) Listen(done func(message uint32, argument uintptr) bool) error {
	finished := false
	wake := func() { Call(postMessage, w.Handle, 0, 0, 0) } // only what is posted makes GetMessage return
	w.receive = func(message uint32, argument uintptr) {
		if !finished && done(message, argument) {
			finished = true
			wake()
		}
	}
	listening.Store(w.Handle, w)
	defer listening.Delete(w.Handle)
	defer context.AfterFunc(w.ctx, wake)()
	for !finished && w.ctx.Err() == nil {
		var m [6]uint64 // MSG
		if result, _, err := getMessage.Call(uintptr(unsafe.Pointer(&m)), 0, 0, 0); int32(result) <= 0 {
			return fmt.Errorf("the window gets no more messages: %w", err)
		}
		if Call(isDialogMessage, w.Handle, uintptr(unsafe.Pointer(&m))) == 0 {
			Call(dispatchMessage, uintptr(unsafe.Pointer(&m)))
		}
	}
	return w.ctx.Err()
}

// CanBeSeen reports whether a person could see this process's windows. Those of a
// service or of a login over SSH open where nobody looks.
func CanBeSeen() bool {
	const flagsIndex, visible = 1, 1
	var object struct{ _, _, flags uint32 } // USEROBJECTFLAGS
	Call(objectInformation, Call(windowStation), flagsIndex, uintptr(unsafe.Pointer(&object)), unsafe.Sizeof(object), 0)
	return object.flags&visible != 0
}

// Call calls a function of the system's whose result says all that is needed.
//
//go:uintptrescapes
func Call(function *windows.LazyProc, arguments ...uintptr) uintptr {
	result, _, _ := function.Call(arguments...)
	return result
}

// UTF16 returns text as the system takes it, with a zero at its end.
func UTF16(text string) []uint16 { return append(utf16.Encode([]rune(text)), 0) }
