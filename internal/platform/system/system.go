// Package system has the words and places that differ from one system to the next.
package system

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
)

// TempVariable is the one that moves the folder for temporary files.
var TempVariable = Pick("TMPDIR", "TMPDIR", "TMP")

// Then joins two commands. Windows PowerShell has no &&.
var Then = Pick(" && ", " && ", "; ")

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

// Install returns the command that installs a package, given its names on Debian,
// on Fedora and in Homebrew.
func Install(debian, fedora, homebrew string) string {
	has := func(program string) bool {
		_, err := exec.LookPath(program)
		return err == nil
	}
	switch {
	case runtime.GOOS == "darwin":
		return "brew install " + homebrew
	case has("dnf"):
		return "sudo dnf install " + fedora
	case has("apt"):
		return "sudo apt install " + debian
	}
	return "install " + fedora
}

// SameFile reports whether two paths lead to one file, or are the same while there is none.
func SameFile(a, b string) bool {
	if filepath.Clean(a) == filepath.Clean(b) {
		return true
	}
	if strings.HasPrefix(a, `\\.\pipe\`) { // to look at a named pipe is to connect to it
		return false
	}
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}
