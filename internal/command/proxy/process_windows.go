package proxy

import (
	"context"
	"errors"
	"os"
	"os/exec"

	"golang.org/x/sys/windows"
)

// become runs a program on our standard streams, and exits as it does. Windows cannot replace a process.
func become(args, env []string) error {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Env = env
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	err := cmd.Run()
	if failed, ok := errors.AsType[*exec.ExitError](err); ok {
		os.Exit(failed.ExitCode())
	}
	return err
}

// inShell only parts the words, as Windows' ssh uses no shell.
func inShell(command string) []string {
	args, err := windows.DecomposeCommandLine(command)
	if err != nil || len(args) == 0 {
		return []string{command}
	}
	return args
}

// untilHangUp has nothing to wait for. When ssh ends, tsh finds its pipes closed.
func untilHangUp(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithCancel(ctx)
}
