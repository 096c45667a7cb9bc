package system

// IsRootInAnothersFolder is always false, because on Windows a new file inherits its folder's permissions.
func IsRootInAnothersFolder(string) bool { return false }

// IsTrustedPath is always true, because hwagent does not check the owners of programs on Windows.
func IsTrustedPath(string) bool { return true }
