package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"hwagent/internal/command/configure"
	"hwagent/internal/openssh/sshconfig"
	"hwagent/internal/route"
	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport/nodes"
)

func routeCommand() *cobra.Command {
	var ownTsh bool
	var toRefresh string
	cmd := &cobra.Command{
		Use:   "route [flags] [HOST]",
		Short: "Tell ssh whether a host goes through Teleport (ssh runs this)",
		Long: `ssh runs this command from a Match line, before it applies any of hwagent's settings. The exit
status is 0 if the host goes through Teleport, and 1 if it does not.
To see the reason, run "hwagent doctor HOST".`,
		Example:           "  hwagent route db.example.com && echo node",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			folder, err := sshsetup.DefaultFolder()
			if err != nil {
				return err
			}
			if cmd.Flags().Changed("renew") {
				return refreshNodes(cmd.Context(), folder, toRefresh)
			}
			if sshconfig.IsResolving() {
				return errReported
			}
			caller := route.FindCaller(folder, cmd.Flags().Arg(0))
			if caller.Call.Host == "" {
				return usageError{errors.New("give a host")}
			}
			matches, warning := route.Answer(cmd.Context(), folder, route.Question{Caller: caller, AboutOwnTsh: ownTsh})
			printWarning(cmd, warning)
			if !matches {
				return errReported
			}
			return nil
		},
	}
	cmd.Flags().BoolVar(&ownTsh, "own-tsh", false, "instead, check whether your own ProxyCommand runs tsh for the host")
	cmd.Flags().StringVar(&toRefresh, "renew", "", "refresh the node list of `CLUSTER`, if that needs no PIN and no touch")
	cmd.MarkFlagsMutuallyExclusive("own-tsh", "renew")
	return cmd
}

func refreshNodes(ctx context.Context, folder sshsetup.Folder, name string) error {
	state, _ := folder.State()
	state = state.WithLatestLogins()
	cluster, err := configure.FindCluster(folder, state.Names().Served, name)
	if err != nil {
		return err
	}
	return nodes.Of(folder, state, cluster).RefreshUnattended(ctx)
}
