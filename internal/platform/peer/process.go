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
