package peer

import (
	"slices"
	"strings"
)

// RootCommand returns the command for whose sake a process runs, such as the `git fetch` behind a tsh.
// It climbs through the programs that only make a connection, but never out of the job.
func RootCommand(pid int) Process {
	const maxSteps = 16
	found := Describe(pid)
	job, _ := JobOf(pid)
	for range maxSteps {
		pid = ParentOf(pid)
		parent := Describe(pid)
		above, _ := JobOf(pid)
		switch {
		case pid <= 1 || parent.Unknown() || above.Group != job.Group:
			return found
		case parent.isGlue():
		case found.Is("tsh", "hwagent", "ssh", "ssh-keygen") || parent.Name() == found.Name():
			found = parent
		default:
			return found
		}
	}
	return found
}

// isGlue reports whether a process is a shell with a command of another program's, or with none.
func (p Process) isGlue() bool {
	isShell := p.Is("sh", "dash", "bash", "zsh", "fish", "tcsh", "cmd", "powershell", "pwsh")
	args := p.Args[min(1, len(p.Args)):]
	hasScript := slices.ContainsFunc(args, func(arg string) bool { return !strings.HasPrefix(arg, "-") })
	hasCommand := slices.Contains(args, "-c") || slices.Contains(args, "/c")
	return isShell && (hasCommand || !hasScript)
}
