package route

import (
	"os"
	"regexp"
	"strings"

	"hwagent/internal/openssh"
	"hwagent/internal/platform/peer"
	"hwagent/internal/sshsetup"
)

// A Caller is the program that wants to reach a host.
type Caller struct {
	// Process is empty if no program is connecting, as when doctor checks a host.
	peer.Process
	Call openssh.Call
	// BehindShell is true if the caller has started hwagent through a shell that is still running.
	BehindShell bool
}

// IsSSH reports whether the caller is OpenSSH, and not a library that reads its files.
func (c Caller) IsSSH() bool { return c.Is("ssh") }

// ssh returns the caller's process if it is OpenSSH. Any other program may have changed its
// environment since it started, so the environment that the system reports for it is unreliable.
func (c Caller) ssh() peer.Process {
	if !c.IsSSH() {
		return peer.Process{}
	}
	return c.Process
}

// FindCaller returns the program that started this process. If that is ssh, its command line is parsed.
// Any other program is treated like a plain `ssh HOST`.
func FindCaller(folder sshsetup.Folder, host string) Caller {
	c := Caller{Process: peer.Describe(os.Getppid())}
	if isWrapperShell(c.Process) {
		grandparent := peer.ParentOf(c.PID)
		c = Caller{Process: peer.Describe(grandparent), BehindShell: true}
	}
	if c.IsSSH() {
		c.Call = openssh.ParseCall(c.Args)
	} else {
		c.Call = folder.CallTo(host)
	}
	return c
}

// isWrapperShell reports whether a process is a shell that only runs `hwagent route` or `hwagent proxy`.
func isWrapperShell(p peer.Process) bool {
	takesCommand := len(p.Args) >= 3 && (p.Args[1] == "-c" || strings.EqualFold(p.Args[1], "/c"))
	return takesCommand && !p.Is("ssh") && hwagentCommand.MatchString(strings.Join(p.Args[2:], " "))
}

var hwagentCommand = regexp.MustCompile(`^[^\n;]*hwagent[^\n;]*(route|proxy )`)
