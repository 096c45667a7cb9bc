package terminal

// This file finds out what the other programs of the caller's job do with its terminal.

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"hwagent/internal/platform/peer"
)

// checkJob fails if another program of the job would get some of the keys, or is about to.
func (t tty) checkJob() error {
	job := t.job
	var waiting []int // for the agent: these do not read until it has answered
	if t.caller == 0 {
		job, _ = peer.JobOf(os.Getpid())
	} else {
		for _, pid := range append(peer.Waiting(), t.caller) {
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

func (m member) path(name string) string { return fmt.Sprintf("/proc/%d/%s", m.PID, name) }

func (m member) isTerminal(link string) bool {
	var stat unix.Stat_t
	return unix.Stat(link, &stat) == nil && isDevice(&stat, m.terminal)
}

// isViewer reports whether the process is the end of a pipeline. Of one that cannot be
// looked into, as under sudo, only the name tells.
func (m member) isViewer() bool {
	input, err := os.Stat(m.path("fd/0"))
	if errors.Is(err, fs.ErrPermission) {
		return m.Is("less")
	}
	return err == nil && input.Mode()&fs.ModeNamedPipe != 0 && m.isTerminal(m.path("fd/1"))
}

func (m member) isPager() bool { return m.Is("less") && m.isViewer() }

// isLogin reports whether the process will send the keys to another machine once it has
// logged in. One that cannot be looked into, as under sudo, is taken to.
func (m member) isLogin() bool {
	if !m.Is("ssh", "tsh") {
		return false
	}
	_, err := os.Stat(m.path("fd/0"))
	return errors.Is(err, fs.ErrPermission) || m.isTerminal(m.path("fd/0"))
}

// isSSHInSession knows a session by the copy that ssh makes of its input. Its read
// cannot be seen, since it polls first.
func (m member) isSSHInSession() bool {
	if !m.Is("ssh") || !m.isTerminal(m.path("fd/0")) {
		return false
	}
	low, _ := filepath.Glob(m.path("fd/[3-9]"))
	high, _ := filepath.Glob(m.path("fd/??*"))
	return slices.ContainsFunc(slices.Concat(low, high), m.isTerminal)
}

// waitsToRead reports whether the process is in a read of a terminal, behind another's.
func (m member) waitsToRead() bool { return slices.Contains(m.sleepsIn(), "n_tty_read") }

// waitsForText reports whether the process does nothing but wait on a pipe. The kernel's
// name for that has changed over time.
func (m member) waitsForText() bool {
	places := m.sleepsIn()
	return len(places) == 1 && (strings.HasSuffix(places[0], "pipe_read") || places[0] == "pipe_wait")
}

// sleepsIn returns the kernel's function in which each thread sleeps, or "0".
func (m member) sleepsIn() (functions []string) {
	files, _ := filepath.Glob(m.path("task/*/wchan"))
	for _, file := range files {
		function, _ := os.ReadFile(file)
		functions = append(functions, string(function))
	}
	return functions
}
