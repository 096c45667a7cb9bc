//go:build unix

package prompt

import (
	"os/exec"
	"syscall"
)

// configureChild gives a dialog its own process group, so that ending a wrapper
// script ends its window too. One that may need our terminal has to stay in ours.
func configureChild(cmd *exec.Cmd, onTerminal bool) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: !onTerminal}
	cmd.Cancel = func() error {
		if onTerminal {
			return cmd.Process.Signal(syscall.SIGINT)
		}
		return syscall.Kill(-cmd.Process.Pid, syscall.SIGTERM)
	}
}
