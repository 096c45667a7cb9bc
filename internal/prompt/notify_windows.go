package prompt

import (
	"context"
	"errors"
	"unsafe"

	"golang.org/x/sys/windows"

	"hwagent/internal/platform/window"
)

var (
	notifyIcon = windows.NewLazySystemDLL("shell32.dll").NewProc("Shell_NotifyIconW")
	loadIcon   = user32.NewProc("LoadIconW")
)

// notifyIconData is NOTIFYICONDATAW.
type notifyIconData struct {
	size         uint32
	window       uintptr
	_, fields, _ uint32
	icon         uintptr
	tip          [128]uint16
	_            [2]uint32
	text         [256]uint16
	_            uint32
	title        [64]uint16
	_            [5]uint32
	_            uintptr
}

// showNotification shows a tray icon and its notification until ctx ends.
func showNotification(ctx context.Context, _ int, title, text string) error {
	return window.Run(ctx, func(w *window.Window) error {
		const add, remove, hasIcon, hasTip, hasText, shield = 0, 2, 0x2, 0x4, 0x10, 32518
		n := notifyIconData{window: w.Handle, fields: hasIcon | hasTip | hasText, icon: window.Call(loadIcon, 0, shield)}
		n.size = uint32(unsafe.Sizeof(n))
		copy(n.tip[:len(n.tip)-1], window.UTF16("hwagent: "+title))
		copy(n.title[:len(n.title)-1], window.UTF16(title))
		copy(n.text[:len(n.text)-1], window.UTF16(text))
		if window.Call(notifyIcon, add, uintptr(unsafe.Pointer(&n))) == 0 {
			return errors.New("there is no notification area")
		}
		defer func() { window.Call(notifyIcon, remove, uintptr(unsafe.Pointer(&n))) }()
		return w.Listen(func(uint32, uintptr) bool { return false })
	})
}

// postNotification shows a notification. It lasts only until ctx ends, because Windows removes a notification
// together with its icon.
func postNotification(ctx context.Context, title, text string) error {
	return showNotification(ctx, 0, title, text)
}
