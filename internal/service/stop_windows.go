package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/windows"

	"hwagent/internal/control"
	"hwagent/internal/platform/clock"
	"hwagent/internal/platform/socket"
)

const stopTimeout = 10 * time.Second

// stopTaskAgent terminates the agent that the logon task has started. `schtasks /End` does not do that: it
// ends only the task's own process, and the agent is a grandchild of that. The task's agent is recognized by
// its log file being open for writing, so an agent that the user started by hand is left alone.
func stopTaskAgent(ctx context.Context, dir string) error {
	agent := readTaskAgent(dir)
	name := strings.TrimSuffix(filepath.Base(cmp.Or(agent.program, "hwagent")), ".exe")
	defaultPipe, err := socket.DefaultAgentPath()
	if err != nil {
		return err
	}
	pipe := cmp.Or(agent.pipe, defaultPipe)
	log := filepath.Join(dir, "hwagent.log")

	ctx, cancel := context.WithTimeout(ctx, stopTimeout)
	defer cancel()
	for isOpenForWriting(log) {
		if owner, alive := socket.AgentOwner(pipe); alive && owner.Trusted && owner.Is(name) {
			_ = control.Client(pipe).Lock(ctx) // A terminated agent cannot log the cards out.
			err = terminate(owner.PID)
		}
		if clock.Sleep(ctx, 100*time.Millisecond) != nil && isOpenForWriting(log) {
			return errors.Join(fmt.Errorf("a program is still writing to %s", log), err)
		}
	}
	return nil
}

// isOpenForWriting reports whether any process has the file open for writing.
func isOpenForWriting(path string) bool {
	name, err := windows.UTF16PtrFromString(path)
	if err != nil {
		return false
	}
	const allButWriters = windows.FILE_SHARE_READ | windows.FILE_SHARE_DELETE
	h, err := windows.CreateFile(name, windows.GENERIC_READ, allButWriters, nil, windows.OPEN_EXISTING, 0, 0)
	if err == nil {
		windows.CloseHandle(h)
	}
	return errors.Is(err, windows.ERROR_SHARING_VIOLATION)
}

// terminate kills a process. Unlike os.Process, it asks only for PROCESS_TERMINATE, which is the right that a
// hardened agent grants.
func terminate(pid int) error {
	process, err := windows.OpenProcess(windows.PROCESS_TERMINATE, false, uint32(pid))
	if err != nil {
		return err
	}
	defer windows.CloseHandle(process)
	return windows.TerminateProcess(process, 0)
}
