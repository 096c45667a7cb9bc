package main

import (
	"cmp"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"hwagent/certs"
	"hwagent/internal/command/doctor"
	"hwagent/internal/control"
	"hwagent/internal/platform/system"
	"hwagent/internal/sshconfig"
	"hwagent/internal/text"
)

func sshConfigCommand() *cobra.Command {
	var o options
	var tsh, forget string
	var install, uninstall bool
	cmd := &cobra.Command{
		Use:   "ssh-config",
		Short: "Let ssh reach the nodes of the clusters you are logged in to",
		Long: `Print an OpenSSH block for each cluster, so that "ssh node.cluster" goes through Teleport
and this agent. With --install, put the blocks into a file that the agent keeps up to date,
and include that in your SSH configuration. Hosts with a route of their own are left alone.`,
		Example: "  hwagent ssh-config --install\n  hwagent ssh-config --forget old.example.com",
		RunE: o.runWithAgent(func(cmd *cobra.Command) error {
			switch {
			case uninstall:
				return uninstallSSHConfig(cmd, false, "hwagent is not in your SSH configuration.")
			case cmd.Flags().Changed("forget"):
				return forgetCluster(cmd, forget)
			case !install:
				return printSSHConfig(cmd, &o, tsh)
			}
			err := installSSHConfig(cmd, &o, tsh)
			if err == nil && !control.Client(o.sshSocket).Answers(cmd.Context()) {
				cmd.PrintErrln("hwagent: the agent is not running yet: start it with `hwagent install`")
				cmd.PrintErrln("hwagent: until then, ssh has no agent at all for the names that go through Teleport")
			}
			return err
		}),
	}
	flags := cmd.Flags()
	flags.BoolVar(&install, "install", false, "add one Include line to your SSH configuration, instead of printing")
	flags.BoolVar(&uninstall, "uninstall", false, "undo --install, and leave the agent running")
	flags.StringVar(&forget, "forget", "", "remove the block of a `CLUSTER` that you have logged out of")
	cmd.MarkFlagsMutuallyExclusive("install", "uninstall", "forget")
	o.socketFlag(flags)
	o.homesFlag(flags)
	flags.Var(programValue(&tsh), "tsh", "the tsh that ssh should run (default: the one in PATH)")
	return cmd
}

// sshHead returns the settings, and the clusters of before and of now. Where an agent
// runs, its homes and its folder count, since it is the one that ssh will meet.
func sshHead(cmd *cobra.Command, o *options, tsh string, before []sshconfig.Cluster) (sshconfig.Head, error) {
	program, err := ownPath()
	if err != nil {
		return sshconfig.Head{}, err
	}
	tsh = cmp.Or(tsh, "tsh")
	found := sshconfig.FindProgram(tsh)
	if found == "" {
		cmd.PrintErrf("hwagent: ssh will not find %s: install it, or give its path with `hwagent ssh-config --tsh`\n", tsh)
	}
	settings := sshconfig.Settings{Socket: o.sshSocket, Tsh: cmp.Or(found, tsh), Program: program, AgentDir: o.agentDir}
	homes := o.homes
	if agent, err := control.Client(o.sshSocket).Status(cmd.Context()); err == nil {
		settings.AgentDir = agentDirOf(agent.GRPCSocket)
		// An older agent would put its own blocks back.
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
	return sshconfig.Head{Settings: settings, Clusters: sshconfig.Clusters(logins, before)}, nil
}

// agentDirOf is "" for an agent that does not serve tsh.
func agentDirOf(grpcSocket string) string {
	if grpcSocket == "" {
		return ""
	}
	return filepath.Dir(grpcSocket)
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
	command := "hwagent install"
	for _, flag := range flags {
		command += " " + text.ShellWord(flag)
	}
	cmd.PrintErrf("hwagent: the agent does not read %s, so it cannot offer those logins to ssh\nhwagent: run: %s\n",
		text.Lines(strings.Join(unread, " or ")), text.Lines(command))
}

func printProblems(cmd *cobra.Command, problems []error) {
	for _, err := range problems {
		cmd.PrintErrln("hwagent:", text.Lines(err.Error()))
	}
}

func printSSHConfig(cmd *cobra.Command, o *options, tsh string) error {
	folder, err := sshconfig.DefaultFolder()
	if err != nil {
		return err
	}
	head, err := sshHead(cmd, o, tsh, nil)
	if err != nil {
		return err
	}
	blocks, problems := folder.Print(head.Clusters, head.Settings)
	printProblems(cmd, problems)
	if blocks == "" {
		homes := strings.Join(o.homes, " or ")
		return fmt.Errorf("no usable login with a hardware key in %s\nlog in first: tsh login", homes)
	}
	_, err = fmt.Fprint(cmd.OutOrStdout(), blocks)
	return err
}
