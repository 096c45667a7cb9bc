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

// checkJob returns ErrContended if another program of the job would get some of the keys, and ErrUnsettled
// if one may be about to.
func (t tty) checkJob() error {
	job := t.job
	var waiting []int // processes that will not read before the prompt is answered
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

// othersWaiting returns the processes that wait for the same answer as the caller. In the agent, those are
// its waiting clients. In a command that logs in, they are the job's other processes of the same name.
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

// isPagerWaiting reports whether the job's output goes to less, and less is still waiting for it.
func (t tty) isPagerWaiting() bool {
	ends := t.pipelineEnds()
	awake := func(proc jobProcess) bool { return !proc.isWaitingOnPipe() }
	return slices.ContainsFunc(ends, jobProcess.isPager) && !slices.ContainsFunc(ends, awake)
}

// pipelineEnds returns the job's processes that read from a pipe and write to the terminal, except for the
// caller and its ancestors.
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

// A jobProcess is one process of a job on a terminal.
type jobProcess struct {
	peer.Process
	terminal uint64
}

// isTerminal reports whether the process's descriptor fd refers to the job's terminal.
func (p jobProcess) isTerminal(fd int) bool {
	file, err := peer.OpenFile(p.PID, fd)
	if err != nil {
		return false
	}
	stat, ok := file.Sys().(*syscall.Stat_t)
	return ok && file.Mode()&fs.ModeCharDevice != 0 && uint32(stat.Rdev) == uint32(p.terminal)
}

// isPipelineEnd reports whether the process reads from a pipe and writes to the terminal. A process that
// cannot be inspected, as under sudo, is judged by its name.
func (p jobProcess) isPipelineEnd() bool {
	input, err := peer.OpenFile(p.PID, 0)
	if errors.Is(err, fs.ErrPermission) {
		return p.Is("less")
	}
	return err == nil && input.Mode()&fs.ModeNamedPipe != 0 && p.isTerminal(1)
}

func (p jobProcess) isPager() bool { return p.Is("less") && p.isPipelineEnd() }

// isInteractiveSSH reports whether the process will send the keys to another machine once it has logged
// in. An ssh or tsh that cannot be inspected, as under sudo, is assumed to do so.
func (p jobProcess) isInteractiveSSH() bool {
	if !p.Is("ssh", "tsh") {
		return false
	}
	_, err := peer.OpenFile(p.PID, 0)
	return errors.Is(err, fs.ErrPermission) || p.isTerminal(0)
}

// isSSHInSession reports whether the process is an ssh with an open session, which shows as a duplicate of
// its standard input. isReadingTerminal cannot detect that, because ssh polls before it reads.
func (p jobProcess) isSSHInSession() bool {
	if !p.Is("ssh") || !p.isTerminal(0) {
		return false
	}
	return slices.ContainsFunc(peer.Descriptors(p.PID), func(fd int) bool { return fd > 2 && p.isTerminal(fd) })
}

// isReadingTerminal reports whether the process is blocked in a read of a terminal, even if that read is
// queued behind another process's.
func (p jobProcess) isReadingTerminal() bool {
	return slices.Contains(peer.WaitChannels(p.PID), "n_tty_read")
}

// isWaitingOnPipe reports whether the process's only thread is blocked reading a pipe. The kernel function
// for that has had several names.
func (p jobProcess) isWaitingOnPipe() bool {
	functions := peer.WaitChannels(p.PID)
	return len(functions) == 1 && (strings.HasSuffix(functions[0], "pipe_read") || functions[0] == "pipe_wait")
}
