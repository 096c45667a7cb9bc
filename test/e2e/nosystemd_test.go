//go:build linux

package e2e

import (
	"fmt"
	"testing"

	"hwagent/test/internal/virtualkey"
)

func TestInstallWithoutSystemdOnlySetsUpSSH(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	output := w.exits(1, "hwagent serve --forwarding=deny", "hwagent", "install", "--ssh-config", "--forwarding=deny")
	w.Has(output, "no systemd user session", "Next: hwagent hosts, then ssh")
	equal(t, "there are units", exists(w.Path("home/.config/systemd")), false)
	w.Has(w.read(w.sshConfig()), includeLine)
	w.Lacks(w.exits(1, "fix: hwagent serve", "hwagent", "doctor"), "hwagent install")
	w.Has(w.Run("hwagent", "__complete", "ssh-config", "--forget", ""), "example.com\n", "NoFileComp")

	w.serve()
	output = w.Run("hwagent", "uninstall")
	w.Has(output, fmt.Sprint("started by hand is still running. To stop it: kill ", w.agent.Process.Pid))
	w.Lacks(output, w.Path("home/.config/systemd"))
}
