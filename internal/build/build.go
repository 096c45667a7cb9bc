// Package build identifies the running build of hwagent, and compares builds by age.
package build

import (
	"os"
	"regexp"
	"runtime/debug"
	"slices"
	"strconv"
	"time"
)

// stamped is the version that scripts/build sets with a linker flag.
var stamped string

// written is the executable's modification time. It is read at startup, before an upgrade can replace the file.
var written = executableModTime()

// Info describes a build.
type Info struct {
	Version string    `json:"version"`
	Written time.Time `json:"written"` // This is the executable's modification time, or zero if unknown.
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

func executableModTime() time.Time {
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

// OlderThan reports whether i is an older build than other. It compares the versions. If they are equal or
// cannot be ordered, as with development builds, it compares the modification times.
func (i Info) OlderThan(other Info) bool {
	version, otherVersion := parseVersion(i.Version), parseVersion(other.Version)
	if version != nil && otherVersion != nil && !slices.Equal(version, otherVersion) {
		return slices.Compare(version, otherVersion) < 0
	}
	return !i.Written.IsZero() && i.Written.Before(other.Written)
}

// versionPattern matches a release, such as 1.2.3, or a commit after one. 1.2.3+4.gab6ea9d is the 4th after
// 1.2.3.
var versionPattern = regexp.MustCompile(`^v?(\d+)\.(\d+)\.(\d+)(?:\+(\d+)\.g[0-9a-f]+)?$`)

// parseVersion returns the major, minor and patch numbers and the count of commits, or nil for a version of
// another form.
func parseVersion(version string) (all []int) {
	match := versionPattern.FindStringSubmatch(version)
	if match == nil {
		return nil
	}
	for _, digits := range match[1:] {
		n, _ := strconv.Atoi(digits) // A release has no count of commits, so that becomes 0.
		all = append(all, n)
	}
	return all
}
