package system

import (
	"os"
	"path/filepath"
	"testing"
)

func TestInstallNamesTheMachinesOwnPackageManager(t *testing.T) {
	for program, want := range map[string]string{"apt": "sudo apt install pcscd", "dnf": "sudo dnf install pcsc-lite", "pacman": "install pcsc-lite"} {
		dir := t.TempDir()
		if err := os.WriteFile(filepath.Join(dir, program), nil, 0o700); err != nil {
			t.Fatal(err)
		}
		t.Setenv("PATH", dir)
		if got := Install("pcscd", "pcsc-lite", ""); got != want {
			t.Errorf("with %s: got %q", program, got)
		}
	}
}
