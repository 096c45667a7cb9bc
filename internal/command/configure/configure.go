// Package configure does the work of `hwagent ssh-config`, and the SSH part of `hwagent install`
// and `hwagent uninstall`. It decides what is stored. Package sshsetup generates the files from that.
//
//	configure.go   chooses the agent, the tsh and the logins that the configuration is made for
//	install.go     is --install and --uninstall
//	offer.go       decides whether `hwagent install` also sets up ssh, and what the user does next
//	accept.go      is --accept
//	forget.go      is --forget
//	print.go       prints a Host block for each cluster, when no flag is given
//	state.go       changes the stored state, and finds clusters in it
package configure

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"hwagent/certs"
	"hwagent/internal/control"
	"hwagent/internal/platform/programs"
	"hwagent/internal/platform/system"
	"hwagent/internal/service"
	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
	"hwagent/internal/text"
)

// A Command is one run of a command that works on the SSH configuration.
type Command struct {
	Program string // The path by which ssh runs hwagent.
	Tsh     string // The value of --tsh, or "".

	SSHSocket     string
	SocketIsGiven bool // It is true if SSHSocket comes from --ssh-socket, and not from the default.
	Homes         []string
	HomesAreGiven bool // It is true if Homes comes from --tsh-home, and not from the defaults.
	AgentDir      string

	Stdout, Stderr io.Writer
}

// settingsAndLogins returns the settings for the generated configuration, and the logins that it
// is made for. If an agent is running, its folder and its tsh homes are used, because ssh will talk
// to that agent. Homes that the user has given still take priority.
func (c Command) settingsAndLogins(ctx context.Context, tsh string) (sshsetup.Settings, []certs.Login) {
	tsh = cmp.Or(tsh, "tsh")
	tshPath := programs.Find(tsh)
	if tshPath == "" {
		fmt.Fprintf(c.Stderr,
			"hwagent: ssh will not find %s: install it, or give its path with `hwagent ssh-config --tsh`\n", tsh)
	}
	settings := sshsetup.Settings{
		Socket:   c.SSHSocket,
		Tsh:      cmp.Or(tshPath, tsh),
		Program:  c.Program,
		AgentDir: c.AgentDir,
	}
	homes := c.Homes
	agent := control.Client(c.SSHSocket)
	if status, err := agent.Status(ctx); err == nil {
		settings.AgentDir = status.AgentDir()
		// An older agent does not keep the generated files up to date.
		if problem, fix, isOutdated := service.Outdated(ctx, agent, status.Process); isOutdated {
			fmt.Fprintf(c.Stderr, "hwagent: %s\nhwagent: %s\n", problem, fix)
		}
		if c.HomesAreGiven {
			c.warnOfUnreadHomes(ctx, status.Process)
		} else {
			homes = status.TshHomes
		}
	}
	logins, _ := certs.NewStore(homes...).Logins()
	return settings, logins
}

// warnOfUnreadHomes warns if the running agent does not read all of c.Homes, and prints the command
// that restarts it with the missing ones added.
func (c Command) warnOfUnreadHomes(ctx context.Context, agent control.Process) {
	isRead := func(home string) bool {
		return slices.ContainsFunc(agent.TshHomes, func(read string) bool { return system.SameFile(read, home) })
	}
	unread := slices.DeleteFunc(slices.Clone(c.Homes), isRead)
	if len(unread) == 0 {
		return
	}
	flags := slices.DeleteFunc(agent.Flags, func(flag string) bool { return strings.HasPrefix(flag, "--tsh-home=") })
	for _, home := range slices.Concat(agent.TshHomes, unread) {
		flags = append(flags, "--tsh-home="+home)
	}
	command := service.RestartCommand(ctx, flags)
	fmt.Fprintf(c.Stderr,
		"hwagent: the agent does not read %s, so it cannot offer those logins to ssh\nhwagent: run: %s\n",
		text.Lines(strings.Join(unread, " or ")), text.Lines(command))
}

// warnOfSkippedClusters explains why the host names of some clusters do not go through Teleport.
func (c Command) warnOfSkippedClusters(names teleport.Names) {
	for _, err := range names.Problems {
		fmt.Fprintln(c.Stderr, "hwagent:", text.Lines(err.Error()))
	}
	for _, leaf := range names.Waiting {
		fmt.Fprintf(c.Stderr, "hwagent: %s\nhwagent: %s\n", leaf.WhyWaiting(), leaf.HowToAccept())
	}
}
