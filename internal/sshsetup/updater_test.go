package sshsetup

import (
	"strings"
	"testing"
)

func TestUpdaterRecoversFromAPanic(t *testing.T) {
	u := &Updater{Folder: Folder(t.TempDir())}
	isSettled, err := u.runOnce(nil, nil) // The nil watcher causes a panic.
	if !isSettled || err == nil || !strings.Contains(err.Error(), "internal error") {
		t.Fatalf("settled: %v; error: %v", isSettled, err)
	}
}
