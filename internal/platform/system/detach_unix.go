//go:build unix

package system

import (
	"syscall"
)

// Detached keeps a program from our terminal and its signals.
func Detached() *syscall.SysProcAttr { return &syscall.SysProcAttr{Setsid: true} }
