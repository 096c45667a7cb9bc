//go:build !windows

package socket

// Serves reports whether an agent that was told to listen on path can be reached at name.
func Serves(path, name string) bool { return path == name }
