package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"hwagent/certs"
	"hwagent/internal/command/doctor"
	"hwagent/internal/control"
	"hwagent/internal/platform/programs"
	"hwagent/internal/platform/system"
	"hwagent/internal/service"
	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
	"hwagent/internal/text"
)

func sshConfigCommand() *cobra.Command {
	var o options
	var tsh, toForget, toAccept string
	var install, uninstall bool
	cmd := &cobra.Command{
		Use:   "ssh-config",
		Short: "Let ssh reach the nodes of the clusters you are logged in to",
		Long: `With --install, add one Include line to your SSH configuration, so that "ssh node.cluster" goes
through Teleport and this agent. For every host that is not a node, ssh does just what it did.
Without it, print a block for each cluster, which takes all the names under that cluster.`,
		Example: "  hwagent ssh-config --install\n  hwagent ssh-config --accept db.example.com\n  hwagent ssh-config --forget old.example.com",
		RunE: o.runWithAgent(func(cmd *cobra.Command) error {
			switch {
			case uninstall:
				return uninstallSSHConfig(cmd, false, "hwagent is not in your SSH configuration.")
			case cmd.Flags().Changed("forget"):
				return forget(cmd, toForget)
			case cmd.Flags().Changed("accept"):
				return accept(cmd, toAccept)
			case !install:
				return printSSHConfig(cmd, &o, tsh)
			}
			err := installSSHConfig(cmd, &o, tsh)
			if err == nil && !control.Client(o.sshSocket).Answers(cmd.Context()) {
				cmd.PrintErrln("hwagent: the agent is not running yet: start it with `hwagent install`")
				cmd.PrintErrln("hwagent: until then, ssh cannot reach the nodes")
			}
			return err
		}),
	}
	flags := cmd.Flags()
	flags.BoolVar(&install, "install", false, "add one Include line to your SSH configuration, instead of printing")
	flags.BoolVar(&uninstall, "uninstall", false, "undo --install, and leave the agent running")
	flags.StringVar(&toForget, "forget", "", "undo --accept for a `NAME`, or forget a cluster that you have logged out of")
	flags.StringVar(&toAccept, "accept", "", "send the host or cluster with this `NAME` through Teleport, when hwagent asks you to confirm")
	cmd.MarkFlagsMutuallyExclusive("install", "uninstall", "forget", "accept")
	remembered := func(h sshsetup.State) []teleport.Cluster { return h.Clusters }
	unaccepted := func(h sshsetup.State) []teleport.Cluster {
		return slices.DeleteFunc(h.Clusters, func(c teleport.Cluster) bool { return c.Accepted })
	}
	_ = cmd.RegisterFlagCompletionFunc("forget", completeClusters(remembered))
	_ = cmd.RegisterFlagCompletionFunc("accept", completeClusters(unaccepted))
	o.socketFlag(flags)
	o.homesFlag(flags)
	flags.Var(programValue(&tsh), "tsh", "the tsh that ssh should run (default: the one in PATH)")
	return cmd
}

// sshSettings also returns the logins. Where an agent runs, its homes and its folder
// count, since it is the one that ssh will meet.
func sshSettings(cmd *cobra.Command, o *options, tsh string) (sshsetup.Settings, []certs.Login, error) {
	program, err := ownPath()
	if err != nil {
		return sshsetup.Settings{}, nil, err
	}
	tsh = cmp.Or(tsh, "tsh")
	found := programs.Find(tsh)
	if found == "" {
		cmd.PrintErrf("hwagent: ssh will not find %s: install it, or give its path with `hwagent ssh-config --tsh`\n", tsh)
	}
	settings := sshsetup.Settings{Socket: o.sshSocket, Tsh: cmp.Or(found, tsh), Program: program, AgentDir: o.agentDir}
	homes := o.homes
	if agent, err := control.Client(o.sshSocket).Status(cmd.Context()); err == nil {
		settings.AgentDir = agent.AgentDir()
		// An older agent does not keep our files up to date.
		if warning, ok := doctor.Outdated(cmd.Context(), control.Client(o.sshSocket), agent.Process); ok {
			cmd.PrintErrf("hwagent: %s\nhwagent: %s\n", warning.Problem, warning.Fix)
		}
		if cmd.Flags().Changed("tsh-home") {
			warnOfUnreadHomes(cmd, agent.Process, o.homes)
		} else {
			homes = agent.TshHomes
		}
	}
	logins, _ := certs.NewStore(homes...).Logins()
	return settings, logins, nil
}

func warnOfUnreadHomes(cmd *cobra.Command, agent control.Process, homes []string) {
	unread := slices.DeleteFunc(slices.Clone(homes), func(home string) bool {
		return slices.ContainsFunc(agent.TshHomes, func(read string) bool { return system.SameFile(read, home) })
	})
	if len(unread) == 0 {
		return
	}
	flags := slices.DeleteFunc(agent.Flags, func(flag string) bool { return strings.HasPrefix(flag, "--tsh-home=") })
	for _, home := range slices.Concat(agent.TshHomes, unread) {
		flags = append(flags, "--tsh-home="+home)
	}
	command := service.RestartCommand(cmd.Context(), flags)
	cmd.PrintErrf("hwagent: the agent does not read %s, so it cannot offer those logins to ssh\nhwagent: run: %s\n",
		text.Lines(strings.Join(unread, " or ")), text.Lines(command))
}

// printProblems says why a cluster does not get its names.
func printProblems(cmd *cobra.Command, names teleport.Names) {
	for _, err := range names.Problems {
		cmd.PrintErrln("hwagent:", text.Lines(err.Error()))
	}
	for _, leaf := range names.Waiting {
		cmd.PrintErrf("hwagent: %s\nhwagent: %s\n", leaf.WhyWaiting(), leaf.HowToAccept())
	}
}

func printSSHConfig(cmd *cobra.Command, o *options, tsh string) error {
	folder, err := sshsetup.DefaultFolder()
	if err != nil {
		return err
	}
	settings, logins, err := sshSettings(cmd, o, tsh)
	if err != nil {
		return err
	}
	installed, _ := folder.State() // which knows the leaves that the person has accepted
	clusters := teleport.MergeLogins(logins, installed.Clusters)
	clusters = slices.DeleteFunc(clusters, func(c teleport.Cluster) bool { return !c.LoggedIn })
	state := sshsetup.State{Settings: settings, Clusters: clusters}
	printProblems(cmd, state.Names())
	blocks := folder.Print(state)
	if blocks == "" {
		homes := strings.Join(o.homes, " or ")
		return fmt.Errorf("no usable login with a hardware key in %s\nlog in first: hwagent login", homes)
	}
	_, err = fmt.Fprint(cmd.OutOrStdout(), blocks)
	return err
}
