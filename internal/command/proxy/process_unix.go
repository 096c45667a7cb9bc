//go:build unix

package proxy

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
)

// become replaces this process, so that no byte is copied and ssh is the program's parent.
func become(args, env []string) error {
	path, err := exec.LookPath(args[0])
	if err != nil {
		return err
	}
	return fmt.Errorf("running %s: %w", path, syscall.Exec(path, args, env))
}

func inShell(command string) []string {
	return []string{cmp.Or(os.Getenv("SHELL"), "/bin/sh"), "-c", "exec " + command}
}

// untilHangUp ends when ssh does, which sends its ProxyCommand that signal.
func untilHangUp(ctx context.Context) (context.Context, context.CancelFunc) {
	if signal.Ignored(syscall.SIGHUP) { // as under nohup
		return context.WithCancel(ctx)
	}
	return signal.NotifyContext(ctx, syscall.SIGHUP)
}
