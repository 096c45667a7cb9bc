//go:build !linux

package peer

// ResolvePath returns path unchanged, because only Linux has mount namespaces.
func ResolvePath(_ int, path string) (resolved string, release func(), err error) {
	return path, func() {}, nil
}

// HasBlockingSocket always reports false, because only Linux exposes this.
func HasBlockingSocket(int) bool { return false }

// HasLoaded always reports false, because only Linux exposes this.
func HasLoaded(int, string) bool { return false }

func (p Process) executable() string { return p.Program }

// Folder always returns "", because only Linux exposes this.
func (Process) Folder() string { return "" }
