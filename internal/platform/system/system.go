// Package system has the words and places that differ from one system to the next.
package system

import "runtime"

// Pick returns the one for this operating system.
func Pick(linux, macOS, windows string) string {
	switch runtime.GOOS {
	case "darwin":
		return macOS
	case "windows":
		return windows
	}
	return linux
}
