package main

import (
	"errors"
	"fmt"
	"os"
	"strconv"

	"github.com/spf13/cobra"

	"hwagent/internal/command/proxy"
	"hwagent/internal/platform/programs"
	"hwagent/internal/platform/terminal"
)

func proxyCommand() *cobra.Command {
	var r proxy.Request
	cmd := &cobra.Command{
		Use:   "proxy [flags] HOST PORT",
		Short: "Connect ssh to a node, logging in first if needed (ssh runs this)",
		Long: `ssh runs this command as the ProxyCommand for a node. If your login has expired, it first logs you
in, as "hwagent login" does. Then it runs "tsh proxy ssh".

The flags are only for Host blocks printed by "hwagent ssh-config". Without flags, the settings
come from "hwagent ssh-config --install".`,
		Example:           "  ProxyCommand hwagent proxy --cluster=example.com --proxy=example.com --user=alice -- '%h' %p",
		Args:              hostAndPort,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			r.Host, r.Port = args[0], args[1]
			r.Program, _ = programs.Self()
			err := proxy.Connect(cmd.Context(), r)
			if err == nil {
				return nil
			}
			if !errors.Is(err, proxy.ErrReported) {
				printError(err)
			}
			// If ssh exited during a prompt, this process stays to restore the terminal. The pipes are closed
			// first, so that the programs that read them do not wait for that.
			os.Stdout.Close()
			os.Stderr.Close()
			terminal.AwaitRepair()
			return errReported
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&r.Cluster.Name, "cluster", "", "the `NAME` of the node's cluster")
	flags.StringVar(&r.Cluster.Proxy, "proxy", "", "the `ADDRESS` of Teleport's proxy")
	flags.StringVar(&r.Cluster.User, "user", "", "the Teleport user `NAME` to log in as, if tsh has no current user")
	flags.Var(programValue(&r.Settings.Tsh), "tsh", "the tsh program to run (default: the one in PATH)")
	flags.Var(pathValue("DIR", &r.Cluster.Home), "tsh-home",
		"the folder where tsh keeps your logins (default: $TELEPORT_HOME, or else ~/.tsh)")
	flags.Var(pathValue("DIR", &r.Settings.AgentDir), "agent-dir",
		"the folder with the agent's socket for tsh (default: the one that tsh uses)")
	cmd.MarkFlagsRequiredTogether("cluster", "proxy", "user")
	return cmd
}

func hostAndPort(_ *cobra.Command, args []string) error {
	if len(args) != 2 {
		return errors.New("give a host and a port, as ssh does for '%h' %p")
	}
	if port, err := strconv.ParseUint(args[1], 10, 16); err != nil || port == 0 {
		return fmt.Errorf("%q is not a port", args[1])
	}
	return nil
}
