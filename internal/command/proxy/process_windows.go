package proxy

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"syscall"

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

// hasEnded has to look, since a process keeps the id of a parent that is gone.
func hasEnded(parent int) bool {
	process, err := windows.OpenProcess(windows.SYNCHRONIZE, false, uint32(parent))
	if err != nil {
		return parent > 0 && errors.Is(err, windows.ERROR_INVALID_PARAMETER) // there is no such process
	}
	defer windows.CloseHandle(process)
	state, _ := windows.WaitForSingleObject(process, 0)
	return state == windows.WAIT_OBJECT_0
}

// untilSuspended has nothing to wait for, as Windows has no Ctrl-Z.
func untilSuspended(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithCancel(ctx)
}

// untilHangUp has nothing to wait for. When ssh ends, tsh finds its pipes closed.
func untilHangUp(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithCancel(ctx)
}

// detached keeps a program from ssh's console and its signals.
func detached() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{CreationFlags: windows.CREATE_NO_WINDOW | windows.CREATE_NEW_PROCESS_GROUP}
}
