//go:build unix

package system

import (
	"syscall"
)

// Detached returns the attributes that detach a child process from this terminal and its signals.
func Detached() *syscall.SysProcAttr { return &syscall.SysProcAttr{Setsid: true} }
