//go:build unix

package system

import (
	"os"
	"syscall"
)

// IsRootInAnothersFolder reports whether this process runs as root, and dir belongs to another user.
func IsRootInAnothersFolder(dir string) bool {
	info, err := os.Stat(dir)
	if err != nil || os.Geteuid() != 0 {
		return false
	}
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && stat.Uid != 0
}
