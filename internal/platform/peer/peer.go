// Package peer asks the kernel who is at the other end of a local connection.
package peer

import (
	"net"
	"path"
	"path/filepath"
	"slices"
	"strings"
)

// A Process is the peer of a connection. Only PID and Trusted are proof: a
// process can choose its name and arguments.
type Process struct {
	PID     int
	Trusted bool     // runs as this user, or as root
	Names   []string // its executable first, where that can be read
	Args    []string
	Program string // the path of its executable, or ""
}

// Of returns the peer of a Unix socket or a named pipe.
func Of(c net.Conn) (Process, error) {
	p, err := credentials(c)
	if err != nil {
		return Process{}, err
	}
	return p.described(), nil
}

// Describe returns the process with its names and arguments. It is not Trusted.
func Describe(pid int) Process { return Process{PID: pid}.described() }

// All returns the running processes, as far as they can be seen. None is Trusted.
func All() (all []Process) {
	for _, pid := range running() {
		all = append(all, Describe(pid))
	}
	return all
}

func (p Process) described() Process {
	p.Names, p.Args = describe(p.PID)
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

// Unknown reports whether too little can be seen of the process to tell that it
// does not relay for another machine, as when it is in another PID namespace.
func (p Process) Unknown() bool { return len(p.Names) == 0 || (p.Is("tsh") && len(p.Args) == 0) }

// IsSSHServer reports whether the process is sshd, which only ever speaks for
// another machine. An sshd that cannot be inspected still has its short name.
func (p Process) IsSSHServer() bool { return p.Is("sshd", "sshd-session") }
