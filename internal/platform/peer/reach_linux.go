package peer

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// CanReach reports whether an absolute path leads to the same file for a process as for
// us. For one in a container or a sandbox, it may lead to another file or to none.
func CanReach(pid int, path string) bool {
	root, err := unix.Open(fmt.Sprintf("/proc/%d/root", pid), unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(root)
	// Without RESOLVE_IN_ROOT, a symlink in there would lead out into our own tree.
	how := &unix.OpenHow{Flags: unix.O_PATH | unix.O_CLOEXEC, Resolve: unix.RESOLVE_IN_ROOT}
	file, err := unix.Openat2(root, path, how)
	if errors.Is(err, unix.ENOSYS) || errors.Is(err, unix.EPERM) { // before Linux 5.6, or under a system call filter
		return hasOurFiles(pid)
	}
	if err != nil {
		return false
	}
	defer unix.Close(file)
	var theirs, ours unix.Stat_t
	if unix.Fstat(file, &theirs) != nil || unix.Stat(path, &ours) != nil {
		return false
	}
	return theirs.Dev == ours.Dev && theirs.Ino == ours.Ino
}

// hasOurFiles reports whether a process has our mounts and our root folder.
func hasOurFiles(pid int) bool {
	for _, name := range []string{"ns/mnt", "root"} {
		var theirs, ours unix.Stat_t
		if unix.Stat(fmt.Sprintf("/proc/%d/%s", pid, name), &theirs) != nil || unix.Stat("/proc/self/"+name, &ours) != nil {
			return false
		}
		if theirs.Dev != ours.Dev || theirs.Ino != ours.Ino {
			return false
		}
	}
	return true
}
