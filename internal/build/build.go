// Package build tells which build of hwagent is running, and which of two is the older.
package build

import (
	"os"
	"regexp"
	"runtime/debug"
	"slices"
	"strconv"
	"time"
)

// stamped is set by scripts/build.
var stamped string

// written is read at the start, before an upgrade can replace the file.
var written = programTime()

// Info describes a build.
type Info struct {
	Version string    `json:"version"`
	Written time.Time `json:"written"` // when its file was modified; zero if that is not known
}

// This describes the running program.
func This() Info { return Info{Version: version(), Written: written} }

func version() string {
	if stamped != "" {
		return stamped
	}
	info, ok := debug.ReadBuildInfo()
	if !ok || info.Main.Version == "" || info.Main.Version == "(devel)" {
		return "devel"
	}
	return info.Main.Version
}

func programTime() time.Time {
	path, err := os.Executable()
	if err != nil {
		return time.Time{}
	}
	info, err := os.Stat(path)
	if err != nil {
		return time.Time{}
	}
	return info.ModTime()
}

// OlderThan goes by the versions. Development builds may share one, or have one
// that gives no order, and then the times of their files decide.
func (i Info) OlderThan(other Info) bool {
	ours, theirs := numbers(i.Version), numbers(other.Version)
	if ours != nil && theirs != nil && !slices.Equal(ours, theirs) {
		return slices.Compare(ours, theirs) < 0
	}
	return !i.Written.IsZero() && i.Written.Before(other.Written)
}

// numbered matches a release, such as 1.2.3, and the 4th commit after it: 1.2.3+4.gab6ea9d.
var numbered = regexp.MustCompile(`^v?(\d+)\.(\d+)\.(\d+)(?:\+(\d+)\.g[0-9a-f]+)?$`)

// numbers returns nil for a version of another form.
func numbers(version string) (all []int) {
	match := numbered.FindStringSubmatch(version)
	if match == nil {
		return nil
	}
	for _, digits := range match[1:] {
		n, _ := strconv.Atoi(digits) // 0 for a release, which has no count of commits
		all = append(all, n)
	}
	return all
}
