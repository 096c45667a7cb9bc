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

// answerMillis limits the wait for a window. Under Wine, one that is being closed may never answer.
const answerMillis = 5000

// find returns the children of parent that have a class and a title. "" fits all.
func find(parent uintptr, class, title string) (found []uintptr) {
	orNil := func(s string) *uint16 {
		if s == "" {
			return nil
		}
		return &window.UTF16(s)[0]
	}
	for handle := uintptr(0); ; found = append(found, handle) {
		if handle = window.Call(findWindow, parent, handle, uintptr(unsafe.Pointer(orNil(class))), uintptr(unsafe.Pointer(orNil(title)))); handle == 0 {
			return found
		}
	}
}

func textOf(handle uintptr) string {
	const wmGetText = 0x0d
	text := make([]uint16, 4096)
	window.Call(sendMessage, handle, wmGetText, uintptr(len(text)), uintptr(unsafe.Pointer(&text[0])), 0, answerMillis, 0)
	return windows.UTF16ToString(text)
}

// readDialog prints the words and buttons of the agent's open dialogs.
func readDialog() error {
	for _, dialog := range find(0, "", "hwagent") {
		if windows.IsWindowVisible(windows.HWND(dialog)) {
			for _, control := range append(find(dialog, "Static", ""), find(dialog, "Button", "")...) {
				fmt.Println(textOf(control))
			}
		}
	}
	return nil
}

// readNotices prints the balloons that Wine's notification area shows. Those go by
// themselves in the end, so it also counts the agent's windows: each notice has one.
func readNotices() error {
	fmt.Println("windows:", len(find(0, "", "hwagent")))
	for _, balloon := range find(0, "tooltips_class32", "") {
		if windows.IsWindowVisible(windows.HWND(balloon)) {
			fmt.Println("balloon:", textOf(balloon))
		}
	}
	return nil
}

func send(message, argument uintptr) error {
	all := find(0, "", "hwagent")
	for _, handle := range all {
		window.Call(sendMessage, handle, message, argument, 0, 0, answerMillis, 0)
	}
	if all == nil {
		return errors.New("the agent has no window")
	}
	return nil
}
