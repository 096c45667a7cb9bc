//go:build windows

package main

import (
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/windows"

	"hwagent/internal/platform/window"
)

var (
	user32      = windows.NewLazySystemDLL("user32.dll")
	findWindow  = user32.NewProc("FindWindowExW")
	sendMessage = user32.NewProc("SendMessageTimeoutW")
)

// responseTimeoutMillis limits the wait for a window. Under Wine, one that is closing may never respond.
const responseTimeoutMillis = 5000

// findWindows returns the children of parent that have this class and title. An empty string matches all.
func findWindows(parent uintptr, class, title string) (found []uintptr) {
	orNil := func(s string) *uint16 {
		if s == "" {
			return nil
		}
		return &window.UTF16(s)[0]
	}
	var handle uintptr
	for {
		handle = window.Call(findWindow, parent, handle,
			uintptr(unsafe.Pointer(orNil(class))), uintptr(unsafe.Pointer(orNil(title))))
		if handle == 0 {
			return found
		}
		found = append(found, handle)
	}
}

func textOf(handle uintptr) string {
	const wmGetText = 0x0d
	text := make([]uint16, 4096)
	window.Call(sendMessage, handle, wmGetText, uintptr(len(text)), uintptr(unsafe.Pointer(&text[0])), 0, responseTimeoutMillis, 0)
	return windows.UTF16ToString(text)
}

// printDialogs prints the text and the buttons of the agent's open dialogs.
func printDialogs() error {
	for _, dialog := range findWindows(0, "", "hwagent") {
		if windows.IsWindowVisible(windows.HWND(dialog)) {
			for _, control := range append(findWindows(dialog, "Static", ""), findWindows(dialog, "Button", "")...) {
				fmt.Println(textOf(control))
			}
		}
	}
	return nil
}

// printNotifications prints the balloons in Wine's notification area. A balloon eventually disappears by
// itself, so this also counts the agent's windows, of which each notification has one.
func printNotifications() error {
	fmt.Println("windows:", len(findWindows(0, "", "hwagent")))
	for _, balloon := range findWindows(0, "tooltips_class32", "") {
		if windows.IsWindowVisible(windows.HWND(balloon)) {
			fmt.Println("balloon:", textOf(balloon))
		}
	}
	return nil
}

func send(message, argument uintptr) error {
	all := findWindows(0, "", "hwagent")
	for _, handle := range all {
		window.Call(sendMessage, handle, message, argument, 0, 0, responseTimeoutMillis, 0)
	}
	if all == nil {
		return errors.New("the agent has no window")
	}
	return nil
}
