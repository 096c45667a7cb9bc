package configure

import (
	"fmt"
	"io"
	"slices"

	"hwagent/certs"
	"hwagent/internal/sshsetup"
	"hwagent/internal/text"
)

// A UI asks the user for a confirmation.
type UI interface {
	// IsInteractive reports whether the answers come from a terminal.
	IsInteractive() bool
	Confirm(prompt string) (bool, error)
}

// ShouldInstall reports whether `hwagent install` also sets up ssh, when --ssh-config is not given.
// An existing setup is always updated, so that it matches the new flags. Otherwise the user is asked,
// but only on a terminal and not in a dry run.
func ShouldInstall(folder sshsetup.Folder, ui UI, dryRun bool) bool {
	if folder.Installed() {
		return true
	}
	if dryRun || !ui.IsInteractive() {
		return false
	}
	confirmed, _ := ui.Confirm("Put " + describeInclude(folder) + ", so that ssh can reach your Teleport nodes?")
	return confirmed
}

// DescribeInstall prints what Install would do, for a dry run.
func DescribeInstall(stdout io.Writer, folder sshsetup.Folder) {
	fmt.Fprintln(stdout, "would write "+folder.Generated())
	if len(folder.Read("").Includers) > 0 {
		fmt.Fprintln(stdout, "would keep your existing Include line for that file, if it takes effect")
		return
	}
	fmt.Fprintln(stdout, "would put "+describeInclude(folder))
}

func describeInclude(folder sshsetup.Folder) string {
	return "`" + sshsetup.Include + "` at the top of " + folder.Config()
}

// NextSteps returns the commands that the user should run after `hwagent install`, in order.
func (c Command) NextSteps(sshIsSetUp bool) []string {
	var steps []string
	if !sshIsSetUp {
		install := "hwagent ssh-config --install"
		if c.SocketIsGiven {
			install += " --ssh-socket " + text.ShellWord(c.SSHSocket)
		}
		steps = append(steps, install)
	}
	// An expired login counts too, because ssh then starts a new one.
	logins, _ := certs.NewStore(c.Homes...).Logins()
	hasHardwareKey := func(l certs.Login) bool { return l.Hardware != nil }
	if slices.ContainsFunc(logins, hasHardwareKey) {
		steps = append(steps, "hwagent hosts")
	} else {
		steps = append(steps, "hwagent login --proxy=PROXY")
	}
	return append(steps, "ssh USER@NODE.CLUSTER")
}
