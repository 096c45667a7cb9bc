package proxy

import (
	"context"
	"errors"
	"os"
	"os/exec"

	"golang.org/x/sys/windows"
)

// execProgram runs a program on this process's standard streams, and exits with its status if it fails.
// Windows cannot replace a process.
func execProgram(args, env []string) error {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Env = env
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	err := cmd.Run()
	if failed, ok := errors.AsType[*exec.ExitError](err); ok {
		os.Exit(failed.ExitCode())
	}
	return err
}

// shellArgs splits a ProxyCommand into arguments, because ssh on Windows does not use a shell.
func shellArgs(command string) []string {
	args, err := windows.DecomposeCommandLine(command)
	if err != nil || len(args) == 0 {
		return []string{command}
	}
	return args
}

// cancelOnHangup watches for no signal, because Windows has no SIGHUP. When ssh exits, tsh finds its pipes
// closed.
func cancelOnHangup(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithCancel(ctx)
}
