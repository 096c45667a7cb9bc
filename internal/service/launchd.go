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

// bootoutTimeout is how long to wait for launchd to unload the old agent. It is longer than the 20 s that
// launchd gives an agent to exit.
const bootoutTimeout = 30 * time.Second

// isStillLoaded reports whether err is one of the errors that launchctl returns until a bootout is complete.
func isStillLoaded(err error) bool {
	return strings.Contains(err.Error(), "failed: 5:") || strings.Contains(err.Error(), "failed: 37:")
}

func launchdPaths() (home, file, domain string, err error) {
	home, err = os.UserHomeDir()
	return home, filepath.Join(home, "Library", "LaunchAgents", "hwagent.plist"), fmt.Sprint("gui/", os.Getuid()), err
}

func launchdInstall(spec Spec) (Plan, error) {
	home, file, domain, err := launchdPaths()
	arguments := ""
	for _, arg := range append([]string{spec.Program}, spec.Args...) {
		arguments += "    <string>" + html.EscapeString(arg) + "</string>\n"
	}
	log := filepath.Join(home, "Library", "Logs", "hwagent.log")
	hint := "run it again from a desktop session, and see " + log
	return Plan{
		{command: []string{"launchctl", "bootout", domain, file}, mayFail: true},
		{file: file, content: fmt.Sprintf(plist, arguments, html.EscapeString(log))},
		{command: []string{"launchctl", "bootstrap", domain, file}, retryTimeout: bootoutTimeout, hint: hint},
	}, err
}

func launchdUninstall() (Plan, error) {
	_, file, domain, err := launchdPaths()
	return Plan{{command: []string{"launchctl", "bootout", domain, file}, mayFail: true}, {file: file}}, err
}
