package peer

import (
	"slices"
	"strings"
)

// sshVariables are the environment variables that an SSH server sets for a session.
var sshVariables = []string{"SSH_CONNECTION", "SSH_CLIENT", "SSH_TTY"}

// A Job is a process's job control state.
type Job struct {
	Parent, Group, Session int
	Terminal               uint64 // the controlling terminal's device number, or 0 if there is none
	Foreground             int    // that terminal's foreground process group
	Stopped                bool
}

// IsInForeground reports whether the process is in its terminal's foreground job.
func (j Job) IsInForeground() bool { return j.Terminal != 0 && j.Foreground == j.Group }

// InGroup returns the processes in a process group.
func InGroup(group int) (all []Process) {
	for _, pid := range allPIDs() {
		if job, ok := JobOf(pid); ok && job.Group == group {
			all = append(all, Describe(pid))
		}
	}
	return all
}

// Ancestry returns the PIDs of a process, its parent, and so on. It leaves out init.
func Ancestry(pid int) (pids []int) {
	for pid > 1 && !slices.Contains(pids, pid) {
		pids = append(pids, pid)
		job, _ := JobOf(pid)
		pid = job.Parent
	}
	return pids
}

// IsRemote reports whether a process belongs to a login from another machine, whose user does not see this
// machine's desktop.
func IsRemote(pid int) bool {
	for _, entry := range Environ(pid) {
		name, value, _ := strings.Cut(entry, "=")
		if value != "" && slices.Contains(sshVariables, name) {
			return true
		}
	}
	// The variables may have been cleared, so also check whether a server has started the terminal's
	// session.
	job, _ := JobOf(pid)
	leader, ok := JobOf(job.Session)
	if !ok || job.Terminal == 0 {
		return false
	}
	server := Describe(leader.Parent)
	return server.IsSSHServer() || server.Is("teleport", "mosh-server", "dropbear")
}
