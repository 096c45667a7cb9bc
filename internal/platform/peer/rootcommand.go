package peer

import (
	"slices"
	"strings"
)

// RootCommand returns the command on whose behalf a process runs, such as the `git fetch` that started a
// tsh. It walks up through the programs that only make a connection, but never leaves the process group.
func RootCommand(pid int) Process {
	const maxSteps = 16
	found := Describe(pid)
	job, _ := JobOf(pid)
	for range maxSteps {
		pid = ParentOf(pid)
		parent := Describe(pid)
		parentJob, _ := JobOf(pid)
		switch {
		case pid <= 1 || parent.Unknown() || parentJob.Group != job.Group:
			return found
		case parent.isWrapperShell():
		case found.Is("tsh", "hwagent", "ssh", "ssh-keygen") || parent.Name() == found.Name():
			found = parent
		default:
			return found
		}
	}
	return found
}

// isWrapperShell reports whether the process is a shell that runs another program's command line, or that
// has no arguments but flags. A shell that runs a script counts as a command of its own.
func (p Process) isWrapperShell() bool {
	isShell := p.Is("sh", "dash", "bash", "zsh", "fish", "tcsh", "cmd", "powershell", "pwsh")
	args := p.Args[min(1, len(p.Args)):]
	hasScript := slices.ContainsFunc(args, func(arg string) bool { return !strings.HasPrefix(arg, "-") })
	hasCommand := slices.Contains(args, "-c") || slices.Contains(args, "/c")
	return isShell && (hasCommand || !hasScript)
}
