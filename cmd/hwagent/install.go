package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"hwagent/internal/command/configure"
	"hwagent/internal/control"
	"hwagent/internal/platform/programs"
	"hwagent/internal/platform/system"
	"hwagent/internal/service"
	"hwagent/internal/sshsetup"
)

func installCommand() *cobra.Command {
	var o options
	var dryRun, withSSH bool
	cmd := &cobra.Command{
		Use:   "install",
		Short: "Run the agent as a service, now and whenever you sign in",
		Long: "Install the agent as a " + system.Pick("systemd user service", "launchd agent", "logon task") +
			` with the flags that you give, and start it.
To change the flags later, run this command again with all of them. Earlier flags are not kept.

hwagent edits your SSH configuration only if you give --ssh-config, or if you agree when it asks.`,
		Example: "  hwagent install --ssh-config\n  hwagent install --forwarding confirm --dry-run",
		RunE: o.runE(func(cmd *cobra.Command) error {
			err := installService(cmd, &o, dryRun)
			if err != nil && !errors.Is(err, service.ErrNoManager) { // ssh can be set up even without a service.
				return err
			}
			return errors.Join(offerSSHConfig(cmd, &o, withSSH, dryRun), err)
		}),
	}
	o.serveFlags(cmd)
	cmd.Flags().BoolVar(&withSSH, "ssh-config", false,
		"also set up ssh, as \"hwagent ssh-config --install\" does (default: ask, if run in a terminal)")
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "show what would be done, without changing anything")
	return cmd
}

func installService(cmd *cobra.Command, o *options, dryRun bool) error {
	program, err := programs.Self()
	if err != nil {
		return err
	}
	flags := cmd.Flags()
	settings := service.ShellSettings{
		Pinentry:      o.pinentry,
		Homes:         o.homes,
		HomesAreGiven: flags.Changed("tsh-home"),
		AgentDir:      o.agentDir,
	}
	fromShell, err := settings.Flags()
	if err != nil {
		return err
	}
	for _, flag := range fromShell {
		_ = flags.Set(flag.Name, flag.Value)
	}
	spec, err := service.NewSpec(program, o.sshSocket, serveFlagArgs(flags))
	if err != nil {
		return err
	}
	return service.Install(cmd.Context(), spec, dryRun, cmd.OutOrStdout(), cmd.ErrOrStderr())
}

// offerSSHConfig is the SSH part of `hwagent install`. wanted is the value of --ssh-config.
func offerSSHConfig(cmd *cobra.Command, o *options, wanted, dryRun bool) error {
	folder, err := sshsetup.DefaultFolder()
	if !cmd.Flags().Changed("ssh-config") && err == nil {
		wanted = configure.ShouldInstall(folder, terminalUI{cmd}, dryRun)
	}
	if dryRun {
		if wanted {
			configure.DescribeInstall(cmd.OutOrStdout(), folder)
		}
		return nil
	}
	command, err := newConfigureCommand(cmd, o)
	if err != nil {
		return err
	}
	if wanted {
		if err := installSSHConfig(cmd, command); err != nil {
			return err
		}
	}
	fmt.Fprintln(cmd.OutOrStdout(), "Next: "+strings.Join(command.NextSteps(wanted), ", then "))
	return nil
}

func uninstallCommand() *cobra.Command {
	var dryRun bool
	cmd := &cobra.Command{
		Use:        "uninstall",
		SuggestFor: []string{"stop"},
		Short:      "Remove the service, and hwagent's line in your SSH configuration",
		Long: `Stop and remove the agent's service, and undo "hwagent ssh-config --install".
This does not change your YubiKey or your Teleport logins, and does not delete the hwagent program.`,
		Example: "  hwagent uninstall",
		RunE: func(cmd *cobra.Command, _ []string) error {
			plan, err := service.UninstallPlan()
			if err != nil {
				return err
			}
			_, state, _ := sshsetup.Load()
			serviceErr := plan.Apply(cmd.Context(), cmd.OutOrStdout(), dryRun)
			_, sshErr := configure.Uninstall(cmd.OutOrStdout(), dryRun)
			if !dryRun {
				printRemainingAgent(cmd, control.Client(state.Socket))
			}
			return errors.Join(serviceErr, sshErr)
		},
	}
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "show what would be done, without changing anything")
	return cmd
}

// printRemainingAgent tells the user how to stop an agent that the service did not start.
func printRemainingAgent(cmd *cobra.Command, agent control.Client) {
	if pid, ok := service.RemainingAgent(cmd.Context(), agent); ok {
		stop := system.Pick("kill", "kill", "taskkill /F /PID")
		terminalUI{cmd}.Say(fmt.Sprintf("An agent that was started by hand is still running. To stop it: %s %d", stop, pid))
	}
}
