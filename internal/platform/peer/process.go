package peer

import "strings"

// ByPID describes a process that is not the peer of a connection. It is not Trusted.
func ByPID(pid int) Process { return Process{PID: pid}.described() }

// Getenv returns a variable as it was when the process started, or "".
func (p Process) Getenv(name string) string {
	for _, entry := range Environ(p.PID) {
		if value, ok := strings.CutPrefix(entry, name+"="); ok {
			return value
		}
	}
	return ""
}
