//go:build !linux

package peer

// ResolvePath returns the path as it is. Only Linux gives processes trees of their own.
func ResolvePath(_ int, path string) (ours string, release func(), err error) {
	return path, func() {}, nil
}

// HasBlockingSocket reports false, since only Linux tells.
func HasBlockingSocket(int) bool { return false }

// HasLoaded reports false, likewise.
func HasLoaded(int, string) bool { return false }

func (p Process) executable() string { return p.Program }

// Folder returns "", likewise.
func (Process) Folder() string { return "" }
