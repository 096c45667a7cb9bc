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
		waiting = peer.Lineage(os.Getpid()) // such as the ssh for which this process logs in
	} else {
		for _, pid := range append(t.othersWaiting(), t.caller) {
			waiting = append(waiting, peer.Lineage(pid)...)
		}
	}
	var unsettled error
	for _, p := range peer.InGroup(job.Group) {
		m := member{p, job.Terminal}
		switch {
		case p.PID == os.Getpid():
		case m.waitsToRead(), m.isSSHInSession():
			return ErrContended
		case m.isLogin() && !slices.Contains(waiting, p.PID):
			unsettled = ErrUnsettled
		case m.isPager() && !m.waitsForText():
			unsettled = ErrUnsettled
		}
	}
	return unsettled
}

// othersWaiting returns those who wait for the same answer as the caller. Where that is a
// command that logs in, they are the others like it in its job.
func (t tty) othersWaiting() (pids []int) {
	if t.caller != os.Getpid() {
		return peer.Waiting()
	}
	self := peer.Described(t.caller).Name()
	for _, p := range peer.InGroup(t.job.Group) {
		if p.Is(self) {
			pids = append(pids, p.PID)
		}
	}
	return pids
}

// InPipeline reports whether another program shows the output of the caller's job.
func (t tty) InPipeline() bool { return len(t.viewers()) > 0 }

// pagerWaits reports whether the job's output goes to less, which is waiting for it.
func (t tty) pagerWaits() bool {
	viewers := t.viewers()
	awake := func(m member) bool { return !m.waitsForText() }
	return slices.ContainsFunc(viewers, member.isPager) && !slices.ContainsFunc(viewers, awake)
}

// viewers leaves out the caller, and the programs that have started it.
func (t tty) viewers() (viewers []member) {
	if t.caller == 0 {
		return nil
	}
	lineage := peer.Lineage(t.caller)
	for _, p := range peer.InGroup(t.job.Group) {
		m := member{p, t.job.Terminal}
		if m.isViewer() && !slices.Contains(lineage, p.PID) {
			viewers = append(viewers, m)
		}
	}
	return viewers
}

// A member is a process of a job on a terminal.
type member struct {
	peer.Process
	terminal uint64
}

func (m member) isTerminal(fd int) bool {
	file, err := peer.OpenFile(m.PID, fd)
	if err != nil {
		return false
	}
	stat, ok := file.Sys().(*syscall.Stat_t)
	return ok && file.Mode()&fs.ModeCharDevice != 0 && uint32(stat.Rdev) == uint32(m.terminal)
}

// isViewer reports whether the process is the end of a pipeline. Of one that cannot be
// looked into, as under sudo, only the name tells.
func (m member) isViewer() bool {
	input, err := peer.OpenFile(m.PID, 0)
	if errors.Is(err, fs.ErrPermission) {
		return m.Is("less")
	}
	return err == nil && input.Mode()&fs.ModeNamedPipe != 0 && m.isTerminal(1)
}

func (m member) isPager() bool { return m.Is("less") && m.isViewer() }

// isLogin reports whether the process will send the keys to another machine once it has
// logged in. One that cannot be looked into, as under sudo, is taken to.
func (m member) isLogin() bool {
	if !m.Is("ssh", "tsh") {
		return false
	}
	_, err := peer.OpenFile(m.PID, 0)
	return errors.Is(err, fs.ErrPermission) || m.isTerminal(0)
}

// isSSHInSession knows a session by the copy that ssh makes of its input. Its read
// cannot be seen, since it polls first.
func (m member) isSSHInSession() bool {
	if !m.Is("ssh") || !m.isTerminal(0) {
		return false
	}
	return slices.ContainsFunc(peer.Descriptors(m.PID), func(fd int) bool { return fd > 2 && m.isTerminal(fd) })
}

// waitsToRead reports whether the process is in a read of a terminal, behind another's.
func (m member) waitsToRead() bool { return slices.Contains(peer.SleepsIn(m.PID), "n_tty_read") }

// waitsForText reports whether the process does nothing but wait on a pipe. The kernel's
// name for that has changed over time.
func (m member) waitsForText() bool {
	places := peer.SleepsIn(m.PID)
	return len(places) == 1 && (strings.HasSuffix(places[0], "pipe_read") || places[0] == "pipe_wait")
}
