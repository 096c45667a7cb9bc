package prompt

import (
	"context"
	"errors"
	"strings"
	"unsafe"

	"github.com/awnumar/memguard"
	"golang.org/x/sys/windows"

	"hwagent/internal/platform/terminal"
	"hwagent/internal/platform/window"
)

var (
	user32              = windows.NewLazySystemDLL("user32.dll")
	createWindow        = user32.NewProc("CreateWindowExW")
	sendMessage         = user32.NewProc("SendMessageW")
	getDC               = user32.NewProc("GetDC")
	releaseDC           = user32.NewProc("ReleaseDC")
	drawText            = user32.NewProc("DrawTextW")
	adjustWindowRect    = user32.NewProc("AdjustWindowRectEx")
	systemMetrics       = user32.NewProc("GetSystemMetrics")
	setWindowPos        = user32.NewProc("SetWindowPos")
	setForeground       = user32.NewProc("SetForegroundWindow")
	setFocus            = user32.NewProc("SetFocus")
	selectObject        = windows.NewLazySystemDLL("gdi32.dll").NewProc("SelectObject")
	wideCharToMultiByte = windows.NewLazySystemDLL("kernel32.dll").NewProc("WideCharToMultiByte")
)

// These are window messages.
const (
	wmSetText   = 0x0c
	wmGetText   = 0x0d
	wmSetFont   = 0x30
	wmGetFont   = 0x31
	emLimitText = 0xc5
	wmCommand   = 0x111
	dmSetDefID  = 0x401
)

// These are the controls' IDs. Windows also sends idCancel for Escape and for closing the window.
const (
	idOK = iota + 1
	idCancel
	idText
	idField
)

// maxInput is the field's length limit. It is longer than a PIN, so that overlong input is refused and not
// truncated to a valid length. It is shorter than the field's initial buffer, so Windows never copies that.
const maxInput = 24

// askDialog prompts in a window that belongs to this process.
func askDialog(ctx context.Context, req request) (answer *memguard.LockedBuffer, err error) {
	err = window.Run(ctx, func(w *window.Window) error {
		field, err := buildDialog(w.Handle, req)
		if field != 0 { // Overwrite the field's copy of the input, whatever the answer.
			defer window.Call(sendMessage, field, wmSetText, 0, uintptr(unsafe.Pointer(&blankText[0])))
		}
		if err != nil {
			return err
		}
		var pressed uintptr
		err = w.Listen(func(message uint32, control uintptr) bool {
			pressed = control
			return message == wmCommand && (control == idOK || control == idCancel)
		})
		switch {
		case err != nil || pressed != idOK:
		case req.confirm:
			answer = confirmed()
		default:
			answer = readField(field)
		}
		return err
	})
	return answer, err
}

var blankText = window.UTF16(strings.Repeat(" ", maxInput))

// readField copies the field's text to locked memory, without passing through any other memory.
func readField(field uintptr) *memguard.LockedBuffer {
	const wide, narrow, utf8 = 2 * (maxInput + 1), 3 * maxInput, 65001
	memory := memguard.NewBuffer(wide + narrow)
	defer memory.Destroy()
	b := memory.Bytes()
	n := window.Call(sendMessage, field, wmGetText, maxInput+1, uintptr(unsafe.Pointer(&b[0])))
	n = window.Call(wideCharToMultiByte, utf8, 0, uintptr(unsafe.Pointer(&b[0])), n, uintptr(unsafe.Pointer(&b[wide])), narrow, 0, 0)
	return terminal.Copy(b[wide:][:uint32(n)])
}

// buildDialog adds the controls to the dialog and shows it. It returns the PIN field, or 0 for a confirmation.
func buildDialog(dialog uintptr, req request) (field uintptr, err error) {
	const child, tabStop, plainText, password, sunken, isDefault = 0x50000000, 0x10000, 0x2080, 0xa0, 0x200, 1
	font := window.Call(sendMessage, dialog, wmGetFont, 0, 0)
	line := textHeight(dialog, font, "X", 1000) // All sizes below are multiples of this.
	width, top := 30*line, line
	add := func(id uintptr, class, text string, style, frame, left, width, height uintptr) uintptr {
		wideClass, wideText := window.UTF16(class), window.UTF16(text)
		control := window.Call(createWindow, frame,
			uintptr(unsafe.Pointer(&wideClass[0])), uintptr(unsafe.Pointer(&wideText[0])),
			child|style, line+left, top, width, height, dialog, id, 0, 0)
		if control == 0 {
			err = errors.New("cannot create the dialog's controls")
		}
		window.Call(sendMessage, control, wmSetFont, font, 0)
		return control
	}
	height := textHeight(dialog, font, req.fullText(), width)
	add(idText, "Static", req.fullText(), plainText, 0, 0, width, height)
	top += height + line

	var focus uintptr
	if button := 6 * line; req.confirm {
		// The user may be typing elsewhere, so no letter presses Allow, and Enter and Space press Deny. Deny is
		// created first, because Windows gives the focus to the first control by default.
		focus = add(idCancel, "Button", "Deny", tabStop|isDefault, 0, width-button, button, 7*line/4)
		add(idOK, "Button", "Allow", tabStop, 0, width-2*button-line/2, button, 7*line/4)
		window.Call(sendMessage, dialog, dmSetDefID, idCancel, 0)
	} else {
		field = add(idField, "Edit", "", tabStop|password, sunken, 0, 2*button, 7*line/4)
		window.Call(sendMessage, field, emLimitText, maxInput, 0)
		add(idOK, "Button", "OK", tabStop|isDefault, 0, width-2*button-line/2, button, 7*line/4)
		add(idCancel, "Button", "Cancel", tabStop, 0, width-button, button, 7*line/4)
		focus = field
	}
	if err == nil {
		showCentered(dialog, windows.Rect{Right: int32(width + 2*line), Bottom: int32(top + 11*line/4)})
		window.Call(setFocus, focus)
	}
	return field, err
}

// textHeight returns the height of text when a plainText control of this width wraps it.
func textHeight(dialog, font uintptr, text string, width uintptr) uintptr {
	const wrap, measure, noMnemonics, breakLongWords = 0x10, 0x400, 0x800, 0x2000
	const format = wrap | measure | noMnemonics | breakLongWords
	dc := window.Call(getDC, dialog)
	defer window.Call(releaseDC, dialog, dc)
	window.Call(selectObject, dc, font)
	wide, box := window.UTF16(text), windows.Rect{Right: int32(width)}
	length := uintptr(len(wide) - 1) // excluding the terminating zero
	window.Call(drawText, dc, uintptr(unsafe.Pointer(&wide[0])), length, uintptr(unsafe.Pointer(&box)), format)
	return uintptr(box.Bottom)
}

func showCentered(dialog uintptr, box windows.Rect) {
	const caption, modalFrame, screenWidth, screenHeight, topmost, show = 0xc00000, 0x1, 0, 1, ^uintptr(0), 0x40
	window.Call(adjustWindowRect, uintptr(unsafe.Pointer(&box)), caption, 0, modalFrame)
	width, height := box.Right-box.Left, box.Bottom-box.Top
	left := max(0, int32(window.Call(systemMetrics, screenWidth))-width) / 2
	top := max(0, int32(window.Call(systemMetrics, screenHeight))-height) / 2
	window.Call(setWindowPos, dialog, topmost, uintptr(left), uintptr(top), uintptr(width), uintptr(height), show)
	window.Call(setForeground, dialog)
}
