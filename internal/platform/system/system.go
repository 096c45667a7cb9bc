// Package system has small helpers for commands, paths and processes that differ between operating
// systems.
package system

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
)

// TempVariable is the environment variable that sets the folder for temporary files.
var TempVariable = Pick("TMPDIR", "TMPDIR", "TMP")

// Then is the separator between two shell commands in a message. Windows PowerShell has no &&.
var Then = Pick(" && ", " && ", "; ")

// Pick returns the argument for the current operating system.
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

// SameFile reports whether two paths are equal or lead to the same file. Equal paths need not exist.
func SameFile(a, b string) bool {
	if filepath.Clean(a) == filepath.Clean(b) {
		return true
	}
	if strings.HasPrefix(a, `\\.\pipe\`) { // os.Stat would connect to a named pipe.
		return false
	}
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}
