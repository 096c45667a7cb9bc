package prompt

import (
	"context"
	"os/exec"
	"syscall"

	"golang.org/x/sys/windows"

	"hwagent/internal/platform/window"
)

func configureChild(cmd *exec.Cmd, onTerminal bool) {
	if !onTerminal {
		cmd.SysProcAttr = &syscall.SysProcAttr{CreationFlags: windows.CREATE_NO_WINDOW}
	}
}

// desktops returns one empty environment if the user can see this process's windows. It needs no variables.
func desktops(context.Context, int) [][]string {
	if !window.CanBeSeen() {
		return nil
	}
	return [][]string{nil}
}

// graphicalPinentries returns nothing. The built-in dialog is preferred, because it keeps the PIN in this process.
func graphicalPinentries([]string) []string { return nil }

func nativeMethods() []method {
	if !window.CanBeSeen() {
		return nil
	}
	return []method{{name: "a Windows dialog", ask: askDialog}}
}
