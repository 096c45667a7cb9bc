package service

import (
	"fmt"
	"html"
	"os"
	"path/filepath"
	"strings"
	"time"
)

const plist = `<?xml version="1.0" encoding="UTF-8"?>
<plist version="1.0">
<dict>
  <key>Label</key><string>hwagent</string>
  <key>ProgramArguments</key>
  <array>
%s  </array>
  <key>RunAtLoad</key><true/>
  <key>KeepAlive</key><dict><key>SuccessfulExit</key><false/></dict>
  <key>ThrottleInterval</key><integer>10</integer>
  <key>ProcessType</key><string>Interactive</string>
  <key>Umask</key><integer>63</integer>
  <key>StandardErrorPath</key><string>%s</string>
</dict>
</plist>
`

// bootoutTime is more than the 20 s that launchd gives an agent to exit.
const bootoutTime = 30 * time.Second

// isStillLoaded reports whether launchd has refused as it does until a bootout is complete.
func isStillLoaded(err error) bool {
	return strings.Contains(err.Error(), "failed: 5:") || strings.Contains(err.Error(), "failed: 37:")
}

func launchdPlaces() (home, file, domain string, err error) {
	home, err = os.UserHomeDir()
	return home, filepath.Join(home, "Library", "LaunchAgents", "hwagent.plist"), fmt.Sprint("gui/", os.Getuid()), err
}

func launchdInstall(spec Spec) (Plan, error) {
	home, file, domain, err := launchdPlaces()
	arguments := ""
	for _, arg := range append([]string{spec.Program}, spec.Args...) {
		arguments += "    <string>" + html.EscapeString(arg) + "</string>\n"
	}
	log := filepath.Join(home, "Library", "Logs", "hwagent.log")
	hint := "run it again from a desktop session, and see " + log
	return Plan{
		{command: []string{"launchctl", "bootout", domain, file}, mayFail: true},
		{file: file, content: fmt.Sprintf(plist, arguments, html.EscapeString(log))},
		{command: []string{"launchctl", "bootstrap", domain, file}, patience: bootoutTime, hint: hint},
	}, err
}

func launchdUninstall() (Plan, error) {
	_, file, domain, err := launchdPlaces()
	return Plan{{command: []string{"launchctl", "bootout", domain, file}, mayFail: true}, {file: file}}, err
}
