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

// IsTrustedPath reports whether a file and all folders and links on the way to it belong to this user or
// to root, and none of them is world-writable. A group may have write access, as with Homebrew.
func IsTrustedPath(path string) bool {
	_, err := os.Stat(path) // This rules out a loop of links.
	return err == nil && isTrusted(path)
}

func isTrusted(path string) bool {
	info, err := os.Lstat(path)
	if err != nil {
		return false
	}
	stat, ok := info.Sys().(*syscall.Stat_t)
	if !ok || (stat.Uid != 0 && int(stat.Uid) != os.Geteuid()) {
		return false
	}
	parent := filepath.Dir(path)
	if parent != path && !isTrusted(parent) {
		return false
	}
	if info.Mode()&os.ModeSymlink == 0 {
		// In a sticky folder, only a file's owner can replace it.
		return info.Mode()&0o002 == 0 || info.Mode()&os.ModeSticky != 0
	}
	target, linkErr := os.Readlink(path)
	realParent, parentErr := filepath.EvalSymlinks(parent)
	if !filepath.IsAbs(target) {
		target = filepath.Join(realParent, target)
	}
	return linkErr == nil && parentErr == nil && isTrusted(target)
}
