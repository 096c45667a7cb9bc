package service

import (
	"os"
	"runtime"
	"strings"
)

// Managed reports whether launchd or the logon task has started this process.
// Under systemd, the socket that it passes tells that.
func Managed() bool {
	if runtime.GOOS == "windows" {
		task, _, _, _ := taskPlaces()
		here, err := os.Getwd()
		return err == nil && strings.EqualFold(here, task)
	}
	return os.Getenv("XPC_SERVICE_NAME") == "hwagent"
}
