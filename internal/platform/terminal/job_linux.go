package terminal

// This file finds out what the other programs of the caller's job do with its terminal.

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"

	"hwagent/internal/platform/peer"
)

// checkJob fails if another program of the job would get some of the keys, or is about to.
func (t tty) checkJob() error {
	job := t.job
	var waiting []int // these do not read until they have the answer
	if t.caller == 0 {
		job, _ = peer.JobOf(os.Getpid())
		waiting = peer.Ancestry(os.Getpid()) // such as the ssh for which this process logs in
	} else {
		for _, pid := range append(t.othersWaiting(), t.caller) {
			waiting = append(waiting, peer.Ancestry(pid)...)
		}
	}
	var pending error
	for _, p := range peer.InGroup(job.Group) {
		proc := jobProcess{p, job.Terminal}
		switch {
		case p.PID == os.Getpid():
		case proc.isReadingTerminal(), proc.isSSHInSession():
			return ErrContended
		case proc.isInteractiveSSH() && !slices.Contains(waiting, p.PID):
			pending = ErrUnsettled
		case proc.isPager() && !proc.isWaitingOnPipe():
			pending = ErrUnsettled
		}
	}
	return pending
}

// othersWaiting returns those who wait for the same answer as the caller. Where that is a
// command that logs in, they are the others like it in its job.
func (t tty) othersWaiting() (pids []int) {
	if t.caller != os.Getpid() {
		return peer.Waiting()
	}
	self := peer.Describe(t.caller).Name()
	for _, p := range peer.InGroup(t.job.Group) {
		if p.Is(self) {
			pids = append(pids, p.PID)
		}
	}
	return pids
}

// InPipeline reports whether another program shows the output of the caller's job.
func (t tty) InPipeline() bool { return len(t.pipelineEnds()) > 0 }

// pagerWaits reports whether the job's output goes to less, which is waiting for it.
func (t tty) isPagerWaiting() bool {
	ends := t.pipelineEnds()
	awake := func(proc jobProcess) bool { return !proc.isWaitingOnPipe() }
	return slices.ContainsFunc(ends, jobProcess.isPager) && !slices.ContainsFunc(ends, awake)
}

// viewers leaves out the caller, and the programs that have started it.
func (t tty) pipelineEnds() (ends []jobProcess) {
	if t.caller == 0 {
		return nil
	}
	lineage := peer.Ancestry(t.caller)
	for _, p := range peer.InGroup(t.job.Group) {
		proc := jobProcess{p, t.job.Terminal}
		if proc.isPipelineEnd() && !slices.Contains(lineage, p.PID) {
			ends = append(ends, proc)
		}
	}
	return ends
}

// A member is a process of a job on a terminal.
type jobProcess struct {
	peer.Process
	terminal uint64
}

func (p jobProcess) isTerminal(fd int) bool {
	file, err := peer.OpenFile(p.PID, fd)
	if err != nil {
		return false
	}
	stat, ok := file.Sys().(*syscall.Stat_t)
	return ok && file.Mode()&fs.ModeCharDevice != 0 && uint32(stat.Rdev) == uint32(p.terminal)
}

// isViewer reports whether the process is the end of a pipeline. Of one that cannot be
// looked into, as under sudo, only the name tells.
func (p jobProcess) isPipelineEnd() bool {
	input, err := peer.OpenFile(p.PID, 0)
	if errors.Is(err, fs.ErrPermission) {
		return p.Is("less")
	}
	return err == nil && input.Mode()&fs.ModeNamedPipe != 0 && p.isTerminal(1)
}

func (p jobProcess) isPager() bool { return p.Is("less") && p.isPipelineEnd() }

// isLogin reports whether the process will send the keys to another machine once it has
// logged in. One that cannot be looked into, as under sudo, is taken to.
func (p jobProcess) isInteractiveSSH() bool {
	if !p.Is("ssh", "tsh") {
		return false
	}
	_, err := peer.OpenFile(p.PID, 0)
	return errors.Is(err, fs.ErrPermission) || p.isTerminal(0)
}

// isSSHInSession knows a session by the copy that ssh makes of its input. Its read
// cannot be seen, since it polls first.
func (p jobProcess) isSSHInSession() bool {
	if !p.Is("ssh") || !p.isTerminal(0) {
		return false
	}
	return slices.ContainsFunc(peer.Descriptors(p.PID), func(fd int) bool { return fd > 2 && p.isTerminal(fd) })
}

// waitsToRead reports whether the process is in a read of a terminal, behind another's.
func (p jobProcess) isReadingTerminal() bool {
	return slices.Contains(peer.WaitChannels(p.PID), "n_tty_read")
}

// waitsForText reports whether the process does nothing but wait on a pipe. The kernel's
// name for that has changed over time.
func (p jobProcess) isWaitingOnPipe() bool {
	functions := peer.WaitChannels(p.PID)
	return len(functions) == 1 && (strings.HasSuffix(functions[0], "pipe_read") || functions[0] == "pipe_wait")
}
