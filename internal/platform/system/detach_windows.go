package system

import (
	"syscall"

	"golang.org/x/sys/windows"
)

// Detached keeps a program from our console and its signals.
func Detached() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{CreationFlags: windows.CREATE_NO_WINDOW | windows.CREATE_NEW_PROCESS_GROUP}
}
