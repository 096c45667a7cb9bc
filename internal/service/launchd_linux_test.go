package service

import (
	"io"
	"os"
	"path/filepath"
	"testing"
)

func TestInstallRetriesUntilBootoutIsComplete(t *testing.T) {
	for refusal, wantCalls := range map[string]int{"5: Input/output error": 3, "125: Domain does not support specified action": 1} {
		dir := t.TempDir()
		t.Setenv("HOME", dir)
		t.Setenv("PATH", dir+":"+os.Getenv("PATH"))
		launchctl := `#!/bin/sh
[ "$1" = bootstrap ] || exit 0
printf x >>"$HOME/calls"
[ "$(cat "$HOME/calls")" = xxx ] || { echo "Bootstrap failed: ` + refusal + `"; exit 5; }`
		if err := os.WriteFile(filepath.Join(dir, "launchctl"), []byte(launchctl), 0o700); err != nil {
			t.Fatal(err)
		}
		plan, _ := launchdInstall(specWithSpecialChars)
		err := plan.Apply(t.Context(), io.Discard, false)
		calls, _ := os.ReadFile(filepath.Join(dir, "calls"))
		if len(calls) != wantCalls || (err == nil) != (wantCalls == 3) {
			t.Errorf("%s: %v after %d calls", refusal, err, len(calls))
		}
	}
}
