package service

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var specWithSpecialChars = Spec{Program: "/opt/zoë & co/hwagent", Args: []string{"serve", "--tsh-home=/a <b>"}, SSHSocket: "/run/s"}

func firstFileContent(t *testing.T, plan Plan, err error) string {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
	return plan[slices.IndexFunc(plan, func(s step) bool { return s.content != "" })].content
}

func TestBackoffDependsOnSystemdVersion(t *testing.T) {
	for version, want := range map[int]bool{0: false, 253: false, 254: true} {
		plan, err := systemdInstall(specWithSpecialChars, version)
		unit := firstFileContent(t, plan, err)
		if strings.Contains(unit, "RestartSteps=") != want || !strings.Contains(unit, "RestartSec=5") {
			t.Errorf("systemd %d:\n%s", version, unit)
		}
	}
}

func TestLaunchdArgumentsAreEscaped(t *testing.T) {
	var plist struct {
		Arguments []string `xml:"dict>array>string"`
	}
	plan, err := launchdInstall(specWithSpecialChars)
	err = xml.Unmarshal([]byte(firstFileContent(t, plan, err)), &plist)
	if err != nil || !slices.Equal(plist.Arguments, append([]string{specWithSpecialChars.Program}, specWithSpecialChars.Args...)) {
		t.Errorf("got %q, %v", plist.Arguments, err)
	}
}

func TestTaskArgumentsAreEscaped(t *testing.T) {
	plan, err := taskInstall(Spec{Program: `C:\Zoë & co\hwagent.exe`, Args: []string{"serve", `--tsh-home=C:\100%\`}})
	got := firstFileContent(t, plan, err)
	if !strings.Contains(got, `@"C:\Zoë & co\hwagent.exe" "serve" "--tsh-home=C:\100%%\\" 2>>hwagent.log`) {
		t.Errorf("got %q", got)
	}
	var task struct {
		Folder string `xml:"Actions>Exec>WorkingDirectory"`
	}
	if err := xml.Unmarshal([]byte(plan[4].content), &task); err != nil || task.Folder != filepath.Dir(plan[3].file) {
		t.Errorf("got %q, %v", task.Folder, err)
	}
}

func TestReadTaskAgent(t *testing.T) {
	const program = `C:\100% Zoë\hwagent.exe`
	for _, want := range []taskAgent{{program: program}, {program, `\\.\pipe\a 100% b`, `C:\a=b 100%`}} {
		spec := Spec{Program: program, Args: []string{"serve", `--tsh-home=C:\--ssh-socket=\`}}
		if want.pipe != "" {
			spec.Args = append(spec.Args, "--ssh-socket="+want.pipe, "--agent-dir="+want.agentDir, "--ssh-only=true")
		}
		plan, err := taskInstall(spec)
		dir := t.TempDir()
		if err := os.WriteFile(filepath.Join(dir, "hwagent.cmd"), []byte(firstFileContent(t, plan, err)), 0o600); err != nil {
			t.Fatal(err)
		}
		if got := readTaskAgent(dir); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
