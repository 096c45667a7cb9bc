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

// execProgram replaces this process with a program, so that no data has to be copied and ssh is the program's
// parent.
func execProgram(args, env []string) error {
	path, err := exec.LookPath(args[0])
	if err != nil {
		return err
	}
	return fmt.Errorf("running %s: %w", path, syscall.Exec(path, args, env))
}

// shellArgs returns the arguments that run a ProxyCommand in the user's shell, as ssh does.
func shellArgs(command string) []string {
	return []string{cmp.Or(os.Getenv("SHELL"), "/bin/sh"), "-c", "exec " + command}
}

// cancelOnHangup returns a context that is cancelled on SIGHUP, which ssh sends to its ProxyCommand when it
// exits.
func cancelOnHangup(ctx context.Context) (context.Context, context.CancelFunc) {
	if signal.Ignored(syscall.SIGHUP) { // This is the case under nohup.
		return context.WithCancel(ctx)
	}
	return signal.NotifyContext(ctx, syscall.SIGHUP)
}
