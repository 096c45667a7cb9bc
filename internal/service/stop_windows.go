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

const stopWait = 10 * time.Second

// stopTaskAgent ends what `schtasks /End` leaves: that ends only the task's own
// process, whose grandchild the agent is. The task's agent runs for as long as its
// log is open for writing, so one that the person started by hand is left alone.
func stopTaskAgent(ctx context.Context, dir string) error {
	agent := readTaskAgent(dir)
	name := strings.TrimSuffix(filepath.Base(cmp.Or(agent.program, "hwagent")), ".exe")
	standard, err := socket.DefaultAgentPath()
	if err != nil {
		return err
	}
	pipe, log := cmp.Or(agent.pipe, standard), filepath.Join(dir, "hwagent.log")

	ctx, cancel := context.WithTimeout(ctx, stopWait)
	defer cancel()
	for beingWritten(log) {
		if owner, alive := socket.AgentOwner(pipe); alive && owner.Trusted && owner.Is(name) {
			_ = control.Client(pipe).Lock(ctx) // it gets no other chance to log the cards out
			err = terminate(owner.PID)
		}
		if clock.Sleep(ctx, 100*time.Millisecond) != nil && beingWritten(log) {
			return errors.Join(fmt.Errorf("a program still writes to %s", log), err)
		}
	}
	return nil
}

func beingWritten(path string) bool {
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

// terminate asks for only the right that a hardened agent grants, unlike os.Process.
func terminate(pid int) error {
	process, err := windows.OpenProcess(windows.PROCESS_TERMINATE, false, uint32(pid))
	if err != nil {
		return err
	}
	defer windows.CloseHandle(process)
	return windows.TerminateProcess(process, 0)
}
