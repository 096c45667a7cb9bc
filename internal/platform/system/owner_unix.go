//go:build unix

package system

import (
	"os"
	"path/filepath"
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

// IsTrustedPath reports whether a file and all folders above it belong to this user or to root,
// and none of them is open to everyone. For a link, the same must hold for its target.
func IsTrustedPath(path string) bool {
	target, err := filepath.EvalSymlinks(path)
	return err == nil && isTrustedUpToRoot(path) && isTrustedUpToRoot(target)
}

func isTrustedUpToRoot(path string) bool {
	info, err := os.Lstat(path)
	if err != nil {
		return false
	}
	stat, ok := info.Sys().(*syscall.Stat_t)
	if !ok || (stat.Uid != 0 && int(stat.Uid) != os.Geteuid()) {
		return false
	}
	// A link's mode means nothing, and in a sticky folder only the owner can replace a file.
	if info.Mode()&0o002 != 0 && info.Mode()&(os.ModeSymlink|os.ModeSticky) == 0 {
		return false
	}
	parent := filepath.Dir(path)
	return parent == path || isTrustedUpToRoot(parent)
}
