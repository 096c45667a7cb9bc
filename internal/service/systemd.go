package service

import (
	"context"
	_ "embed"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
)

// The Linux packages ship these two unit files unchanged.
var (
	//go:embed hwagent.service
	serviceUnit string
	//go:embed hwagent.socket
	socketUnit string
)

// minBackoffVersion is the first systemd that supports RestartSteps. Older versions restart the agent every 5
// s.
const minBackoffVersion = 254

var backoffLines = regexp.MustCompile(`(?m)^Restart(Steps|MaxDelaySec)=.*\n`)

func systemdVersion(ctx context.Context) (version int) {
	out, _ := exec.CommandContext(ctx, "systemctl", "--version").Output()
	_, _ = fmt.Sscanf(string(out), "systemd %d", &version)
	return version
}

func unitPaths() (service, socket string, err error) {
	dir, err := os.UserConfigDir()
	dir = filepath.Join(dir, "systemd", "user")
	return filepath.Join(dir, "hwagent.service"), filepath.Join(dir, "hwagent.socket"), err
}

// systemctl returns a step that runs `systemctl --user`. If hint is empty, the step is allowed to fail.
func systemctl(hint string, args ...string) step {
	return step{command: append([]string{"systemctl", "--user"}, args...), hint: hint, mayFail: hint == ""}
}

func systemdInstall(spec Spec, version int) (Plan, error) {
	servicePath, socketPath, err := unitPaths()
	if err != nil {
		return nil, err
	}
	// systemd expands variables in the arguments, but not in the program's path.
	quote := strings.NewReplacer(`\`, `\\`, `"`, `\"`, "%", "%%")
	command := `"` + quote.Replace(spec.Program) + `"`
	for _, arg := range spec.Args {
		command += ` "` + strings.ReplaceAll(quote.Replace(arg), "$", "$$") + `"`
	}
	service := strings.Replace(serviceUnit, "/usr/bin/hwagent serve", command, 1)
	if version < minBackoffVersion {
		service = backoffLines.ReplaceAllString(service, "")
	}
	socket := strings.Replace(socketUnit, "%t/hwagent/ssh.sock", strings.ReplaceAll(spec.SSHSocket, "%", "%%"), 1)
	const noManager = "without a systemd user session, start `hwagent serve` from your login script"
	const seeLog = "see why with: journalctl --user -u hwagent -n 20; hwagent doctor"
	return Plan{
		{file: servicePath, content: service},
		{file: socketPath, content: socket},
		systemctl(noManager, "daemon-reload"),
		systemctl(seeLog, "enable", "hwagent.service", "hwagent.socket"),
		systemctl("", "stop", "hwagent.service", "hwagent.socket"),
		systemctl(seeLog, "start", "hwagent.socket", "hwagent.service"),
	}, nil
}

func systemdUninstall() (Plan, error) {
	servicePath, socketPath, err := unitPaths()
	dir := filepath.Dir(servicePath)
	return Plan{
		systemctl("", "disable", "--now", "hwagent.socket", "hwagent.service"),
		{file: servicePath},
		{file: socketPath},
		// `systemctl disable` has already removed these links, unless no service manager is running.
		{file: filepath.Join(dir, "default.target.wants", "hwagent.service")},
		{file: filepath.Join(dir, "sockets.target.wants", "hwagent.socket")},
		systemctl("", "daemon-reload"),
	}, err
}
