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

// InheritedEnviron returns the environment of p, which must be an ancestor of this process. It falls back
// to this process's environment only if the system hides p's, because a shell in between may have changed
// variables in its startup file.
func (p Process) InheritedEnviron() Environment {
	isVariable := func(entry string) bool { return strings.Contains(entry, "=") }
	if env := Environ(p.PID); slices.ContainsFunc(env, isVariable) {
		return slices.DeleteFunc(env, func(entry string) bool { return !isVariable(entry) })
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

// An ID identifies one process. Unlike a PID, it is not reused.
type ID struct {
	pid       int
	startTime int64
}

// StartedAfter reports whether the process is known to have started later than another.
func (id ID) StartedAfter(other ID) bool { return id.startTime > other.startTime }

// Identify returns the ID of the process that currently has this PID.
func Identify(pid int) ID { return ID{pid, startTime(pid)} }

var openSSHVersion = regexp.MustCompile(`OpenSSH_(?:for_Windows_)?(\d+)\.(\d+)(p\d)?[ \x00]`)

// IsOpenSSHAfter reports whether the process runs an OpenSSH newer than major.minor. ssh does not tell an
// agent its version, so this searches the executable for the version string.
func (p Process) IsOpenSSHAfter(major, minor int) bool {
	const maxSize = 16 << 20
	file, err := os.Open(p.executable())
	if err != nil {
		return false
	}
	defer file.Close()
	program, _ := io.ReadAll(io.LimitReader(file, maxSize))
	// The executable also names older versions, whose bugs it works around.
	for _, version := range openSSHVersion.FindAllSubmatch(program, -1) {
		itsMajor, _ := strconv.Atoi(string(version[1]))
		itsMinor, _ := strconv.Atoi(string(version[2]))
		if cmp.Or(itsMajor-major, itsMinor-minor) > 0 {
			return true
		}
	}
	return false
}
