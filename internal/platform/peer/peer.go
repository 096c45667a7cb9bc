// Package peer asks the kernel who is at the other end of a local connection.
package peer

import (
	"net"
	"path"
	"path/filepath"
	"slices"
	"strings"
)

// A Process is the peer of a connection, or any other running process. Only PID and Trusted can be relied
// on, because a process can choose its name and arguments.
type Process struct {
	PID     int
	Trusted bool     // runs as this user, or as root
	Names   []string // the names it goes by, starting with its executable's if that can be read
	Args    []string
	Program string // the path of its executable, or ""
}

// Of returns the peer of a Unix socket or a named pipe.
func Of(c net.Conn) (Process, error) {
	p, err := credentials(c)
	if err != nil {
		return Process{}, err
	}
	return p.withDetails(), nil
}

// Describe returns the process with that PID, with its names and arguments. Trusted is always false.
func Describe(pid int) Process { return Process{PID: pid}.withDetails() }

// All returns the running processes that are visible to this one. Trusted is always false.
func All() (all []Process) {
	for _, pid := range allPIDs() {
		all = append(all, Describe(pid))
	}
	return all
}

func (p Process) withDetails() Process {
	p.Names, p.Args = namesAndArgs(p.PID)
	if len(p.Names) > 0 && filepath.IsAbs(p.Names[0]) {
		p.Program = p.Names[0]
	}
	if len(p.Args) > 0 {
		p.Names = append(p.Names, p.Args[0])
	}
	for i, name := range p.Names {
		p.Names[i] = strings.TrimSuffix(path.Base(strings.ReplaceAll(name, `\`, "/")), ".exe")
	}
	return p
}

// Name returns the program's name, or "".
func (p Process) Name() string {
	if len(p.Names) == 0 {
		return ""
	}
	return p.Names[0]
}

// Command returns the command line, without the program's folder.
func (p Process) Command() string {
	if len(p.Args) == 0 {
		return p.Name()
	}
	return strings.Join(append([]string{path.Base(p.Args[0])}, p.Args[1:]...), " ")
}

// Is reports whether the process goes by one of names.
func (p Process) Is(names ...string) bool {
	return slices.ContainsFunc(p.Names, func(n string) bool { return slices.Contains(names, n) })
}

// Unknown reports whether too little is known about the process to rule out that it forwards requests from
// another machine. That happens when it is in another PID namespace, for example.
func (p Process) Unknown() bool { return len(p.Names) == 0 || (p.Is("tsh") && len(p.Args) == 0) }

// IsSSHServer reports whether the process is sshd, whose requests always come from another machine. This
// works for an sshd that cannot be inspected too, because its short name is still visible.
func (p Process) IsSSHServer() bool { return p.Is("sshd", "sshd-session") }
