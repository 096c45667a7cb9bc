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
	// Process is empty if nobody is connecting, as when doctor asks.
	peer.Process
	Call openssh.Call
	// BehindShell is true if a shell stands between the caller and us.
	BehindShell bool
}

// IsSSH reports whether the caller is OpenSSH, and not a library that reads its files.
func (c Caller) IsSSH() bool { return c.Is("ssh") }

// ssh returns the caller's process if it is OpenSSH. Any other program may have changed its
// environment since it started, so what the system reports about it is of no use.
func (c Caller) ssh() peer.Process {
	if !c.IsSSH() {
		return peer.Process{}
	}
	return c.Process
}

// FindCaller returns the program that started us. If that is ssh, its command line is parsed.
// Any other program is treated like a plain `ssh HOST`.
func FindCaller(folder sshsetup.Folder, host string) Caller {
	c := Caller{Process: peer.Described(os.Getppid())}
	if isOurShell(c.Process) {
		c = Caller{Process: peer.Described(peer.ParentOf(c.PID)), BehindShell: true}
	}
	if c.IsSSH() {
		c.Call = openssh.ParseCall(c.Args)
	} else {
		c.Call = folder.CallTo(host)
	}
	return c
}

// isOurShell reports whether a process is only there to run our command.
func isOurShell(p peer.Process) bool {
	takesCommand := len(p.Args) >= 3 && (p.Args[1] == "-c" || strings.EqualFold(p.Args[1], "/c"))
	return takesCommand && !p.Is("ssh") && ourCommand.MatchString(strings.Join(p.Args[2:], " "))
}

var ourCommand = regexp.MustCompile(`^[^\n;]*hwagent[^\n;]*(route|proxy )`)
