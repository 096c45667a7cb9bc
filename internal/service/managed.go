package service

import (
	"os"
	"runtime"
	"strings"
)

// Managed reports whether launchd or the logon task has started this process. It does not detect systemd,
// which the caller recognizes by socket activation.
func Managed() bool {
	if runtime.GOOS == "windows" {
		task, _, _, _ := taskInfo()
		here, err := os.Getwd()
		return err == nil && strings.EqualFold(here, task)
	}
	return os.Getenv("XPC_SERVICE_NAME") == "hwagent"
}
