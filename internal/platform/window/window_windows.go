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

// dialogTemplate is a DLGTEMPLATE without controls, followed by its title and font.
type dialogTemplate struct {
	style, extendedStyle uint32
	_                    [7]uint16 // no controls, position, size, menu or class
	title                [len("hwagent") + 1]uint16
	points               uint16
	font                 [len("Segoe UI") + 1]uint16
}

// A Window is an empty dialog box, hidden at first. Only the goroutine that Run passes it to may use it.
type Window struct {
	Handle  uintptr
	ctx     context.Context
	receive func(message uint32, argument uintptr)
}

// Go never frees a callback, so all windows share one.
var (
	listening  sync.Map // *Window by handle
	dialogProc = windows.NewCallback(func(handle, message, argument, _ uintptr) uintptr {
		entry, _ := listening.Load(handle)
		if w, ok := entry.(*Window); ok {
			w.receive(uint32(message), argument)
		}
		return 0 // The default handling runs too.
	})
)

// Run creates a window and passes it to use. It destroys the window when use returns.
func Run(ctx context.Context, use func(*Window) error) error {
	runtime.LockOSThread() // A window's messages go to the thread that created it.
	defer runtime.UnlockOSThread()
	const popup, caption, closeButton, modalFrame, hasFont, topmost = 0x80000000, 0xc00000, 0x80000, 0x80, 0x40, 0x8
	t := dialogTemplate{style: popup | caption | closeButton | modalFrame | hasFont, extendedStyle: topmost, points: 9}
	copy(t.title[:], UTF16("hwagent"))
	copy(t.font[:], UTF16("Segoe UI"))
	handle, _, err := createDialog.Call(0, uintptr(unsafe.Pointer(&t)), 0, dialogProc, 0)
	if handle == 0 {
		return fmt.Errorf("cannot create a window: %w", err)
	}
	defer Call(destroyWindow, handle)
	return use(&Window{Handle: handle, ctx: ctx})
}

// Listen runs the message loop and passes each message to done, until done returns true or Run's context
// ends.
func (w *Window) Listen(done func(message uint32, argument uintptr) bool) error {
	finished := false
	wake := func() { Call(postMessage, w.Handle, 0, 0, 0) } // Only a posted message makes GetMessage return.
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
			return fmt.Errorf("the window stopped receiving messages: %w", err)
		}
		if Call(isDialogMessage, w.Handle, uintptr(unsafe.Pointer(&m))) == 0 {
			Call(dispatchMessage, uintptr(unsafe.Pointer(&m)))
		}
	}
	return w.ctx.Err()
}

// CanBeSeen reports whether a user could see this process's windows. The windows of a service or of an SSH
// session open on an invisible window station.
func CanBeSeen() bool {
	const flagsIndex, visible = 1, 1
	var object struct{ _, _, flags uint32 } // USEROBJECTFLAGS
	Call(objectInformation, Call(windowStation), flagsIndex, uintptr(unsafe.Pointer(&object)), unsafe.Sizeof(object), 0)
	return object.flags&visible != 0
}

// Call calls a Win32 function and returns only its result, for callers that do not need the error code.
//
//go:uintptrescapes
func Call(function *windows.LazyProc, arguments ...uintptr) uintptr {
	result, _, _ := function.Call(arguments...)
	return result
}

// UTF16 returns text as a NUL-terminated UTF-16 string.
func UTF16(text string) []uint16 { return append(utf16.Encode([]rune(text)), 0) }
