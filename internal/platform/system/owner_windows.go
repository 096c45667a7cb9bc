package system

// IsRootInAnothersFolder is always false, because on Windows a new file inherits its folder's permissions.
func IsRootInAnothersFolder(string) bool { return false }
