package peer

import "strings"

// Getenv returns a variable as it was when the process started, or "".
func (p Process) Getenv(name string) string {
	for _, entry := range Environ(p.PID) {
		if value, ok := strings.CutPrefix(entry, name+"="); ok {
			return value
		}
	}
	return ""
}

// An ID stands for one process, whereas its number is given out again.
type ID struct {
	pid     int
	started int64
}

// Identify returns the ID of the process that has this number now.
func Identify(pid int) ID { return ID{pid, startOf(pid)} }
