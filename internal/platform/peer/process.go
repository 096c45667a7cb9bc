package peer

import (
	"cmp"
	"io"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// Getenv returns a variable as it was when the process started, or "".
func (p Process) Getenv(name string) string { return Environment(Environ(p.PID)).Get(name) }

// InheritedEnviron returns the environment of a process that has started this one. The shell in between may have
// changed ours, by its start-up file, and so that counts only where the system hides the other.
func (p Process) InheritedEnviron() Environment {
	isVariable := func(entry string) bool { return strings.Contains(entry, "=") }
	if started := Environ(p.PID); slices.ContainsFunc(started, isVariable) {
		return slices.DeleteFunc(started, func(entry string) bool { return !isVariable(entry) })
	}
	return os.Environ()
}

// An Environment has entries of the form NAME=VALUE.
type Environment []string

// Get returns a variable's value, or "".
func (e Environment) Get(name string) string {
	for _, entry := range e {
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

// StartedAfter reports whether the process is known to have started later than another.
func (id ID) StartedAfter(other ID) bool { return id.started > other.started }

// Identify returns the ID of the process that has this number now.
func Identify(pid int) ID { return ID{pid, startOf(pid)} }

var openSSHVersion = regexp.MustCompile(`OpenSSH_(?:for_Windows_)?(\d+)\.(\d+)(p\d)?[ \x00]`)

// IsOpenSSHAfter reports whether the process runs a later OpenSSH than that. Nothing that ssh
// sends to an agent tells, but its program has the version in it.
func (p Process) IsOpenSSHAfter(major, minor int) bool {
	const ample = 16 << 20
	file, err := os.Open(p.executable())
	if err != nil {
		return false
	}
	defer file.Close()
	program, _ := io.ReadAll(io.LimitReader(file, ample))
	for _, version := range openSSHVersion.FindAllSubmatch(program, -1) { // it also names older ones, for their bugs
		itsMajor, _ := strconv.Atoi(string(version[1]))
		itsMinor, _ := strconv.Atoi(string(version[2]))
		if cmp.Or(itsMajor-major, itsMinor-minor) > 0 {
			return true
		}
	}
	return false
}
