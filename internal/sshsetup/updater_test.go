package sshsetup

import (
	"strings"
	"testing"
)

func TestAFaultInKeepingEndsNothing(t *testing.T) {
	k := &Updater{Folder: Folder(t.TempDir())}
	isSettled, err := k.look(nil, nil) // which cannot but panic
	if !isSettled || err == nil || !strings.Contains(err.Error(), "internal error") {
		t.Fatalf("settled: %v; error: %v", isSettled, err)
	}
}
