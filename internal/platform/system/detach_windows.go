package system

import (
	"syscall"

	"golang.org/x/sys/windows"
)

// Detached returns the attributes that detach a child process from this console and its signals.
func Detached() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{CreationFlags: windows.CREATE_NO_WINDOW | windows.CREATE_NEW_PROCESS_GROUP}
}
