package service

import (
	"encoding/xml"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var awkward = Spec{Program: "/opt/zoë & co/hwagent", Args: []string{"serve", "--tsh-home=/a <b>"}, SSHSocket: "/run/s"}

func written(t *testing.T, plan Plan, err error) string {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
	return plan[slices.IndexFunc(plan, func(s step) bool { return s.content != "" })].content
}

func TestBackoffOnlyWhereSystemdKnowsIt(t *testing.T) {
	for version, want := range map[int]bool{0: false, 253: false, 254: true} {
		plan, err := systemdInstall(awkward, version)
		if unit := written(t, plan, err); strings.Contains(unit, "RestartSteps=") != want || !strings.Contains(unit, "RestartSec=5") {
			t.Errorf("systemd %d:\n%s", version, unit)
		}
	}
}

func TestLaunchdArgumentsSurvive(t *testing.T) {
	var plist struct {
		Arguments []string `xml:"dict>array>string"`
	}
	plan, err := launchdInstall(awkward)
	err = xml.Unmarshal([]byte(written(t, plan, err)), &plist)
	if err != nil || !slices.Equal(plist.Arguments, append([]string{awkward.Program}, awkward.Args...)) {
		t.Errorf("got %q, %v", plist.Arguments, err)
	}
}

func TestTaskArgumentsSurvive(t *testing.T) {
	plan, err := taskInstall(Spec{Program: `C:\Zoë & co\hwagent.exe`, Args: []string{"serve", `--tsh-home=C:\100%\`}})
	if got := written(t, plan, err); !strings.Contains(got, `@"C:\Zoë & co\hwagent.exe" "serve" "--tsh-home=C:\100%%\\" 2>>hwagent.log`) {
		t.Errorf("got %q", got)
	}
	var task struct {
		Folder string `xml:"Actions>Exec>WorkingDirectory"`
	}
	if err := xml.Unmarshal([]byte(plan[3].content), &task); err != nil || task.Folder != filepath.Dir(plan[2].file) {
		t.Errorf("got %q, %v", task.Folder, err)
	}
}

func TestTheTasksAgentIsReadBack(t *testing.T) {
	const program = `C:\100% Zoë\hwagent.exe`
	for _, want := range []string{"", `\\.\pipe\a 100% b`} {
		spec := Spec{Program: program, Args: []string{"serve", `--tsh-home=C:\--ssh-socket=\`}}
		if want != "" {
			spec.Args = append(spec.Args, "--ssh-socket="+want, "--ssh-only=true")
		}
		plan, err := taskInstall(spec)
		if got, pipe := taskAgent(written(t, plan, err)); got != program || pipe != want {
			t.Errorf("got %q on %q, want the pipe %q", got, pipe, want)
		}
	}
}
