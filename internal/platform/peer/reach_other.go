//go:build !linux

package peer

// CanReach is true, since all processes have the same files. What a sandbox forbids cannot be seen.
func CanReach(int, string) bool { return true }
