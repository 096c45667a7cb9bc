//go:build unix

package prompt

import (
	"os/exec"
	"syscall"
)

// configureChild gives a dialog program its own process group, so that stopping a wrapper script also closes its
// window. A program that uses this process's terminal must stay in this process's group.
func configureChild(cmd *exec.Cmd, onTerminal bool) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: !onTerminal}
	cmd.Cancel = func() error {
		if onTerminal {
			return cmd.Process.Signal(syscall.SIGINT)
		}
		return syscall.Kill(-cmd.Process.Pid, syscall.SIGTERM)
	}
}
