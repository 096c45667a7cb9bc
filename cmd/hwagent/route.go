package main

import (
	"cmp"
	"context"
	"errors"

	"github.com/spf13/cobra"

	"hwagent/internal/nodes"
	"hwagent/internal/route"
	"hwagent/internal/sshconfig"
)

func routeCommand() *cobra.Command {
	var ownTsh bool
	var renew string
	cmd := &cobra.Command{
		Use:   "route [flags] [HOST]",
		Short: "Tell ssh whether a host is a node (ssh runs this)",
		Long: `ssh runs this from a Match line, before it applies any setting of hwagent's. It exits with 0
for a node, and with 1 for any other host. "hwagent doctor HOST" gives the reason.`,
		Example:           "  hwagent route db.example.com && echo node",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			folder, err := sshconfig.DefaultFolder()
			if err != nil {
				return err
			}
			if cmd.Flags().Changed("renew") {
				return renewNodes(cmd.Context(), folder, renew)
			}
			isOurs, err := answerSSH(cmd.Context(), folder, cmd.Flags().Arg(0), ownTsh)
			if !isOurs {
				return cmp.Or(err, errReported)
			}
			return nil
		},
	}
	cmd.Flags().BoolVar(&ownTsh, "own-tsh", false, "ask instead whether your own ProxyCommand runs tsh for the host")
	cmd.Flags().StringVar(&renew, "renew", "", "renew the old lists of nodes behind a `CLUSTER`'s proxy, if that takes no PIN and no touch")
	cmd.MarkFlagsMutuallyExclusive("own-tsh", "renew")
	return cmd
}

// answerSSH says no whenever it cannot tell.
func answerSSH(ctx context.Context, folder sshconfig.Folder, name string, ownTsh bool) (isOurs bool, err error) {
	if sshconfig.IsAsking() {
		return false, nil
	}
	state, _ := folder.State()
	names := state.Names()
	caller := route.FindCaller(folder, name)
	if caller.Call.Host == "" {
		return false, usageError{errors.New("give a host")}
	}
	if caller.Call.Host == "%h" { // AsyncSSH 2.10 fills in no token here, so `hwagent proxy` has to decide
		return true, nil
	}
	host, err := route.Look(ctx, folder, state, names.Served, caller)
	if err != nil {
		return false, nil // the ssh that asks meets the same trouble, and reports it
	}
	switch verdict := route.Decide(host.Facts(ctx)); {
	case verdict == route.OwnTsh:
		isOurs = ownTsh || caller.Call.GivesRoute // a ProxyCommand on the command line beats ours
	case verdict == route.Elsewhere && !ownTsh:
		return false, whyLeafIsWithheld(ctx, host.Resolved.HostName, names.Waiting)
	default:
		isOurs = verdict.IsOurs() && !ownTsh
	}
	if !isOurs || ctx.Err() != nil { // after Ctrl-C, the facts are not all true
		return false, nil
	}
	if host.InCluster && !ownTsh {
		_ = host.TellSSH(ctx) // without, ssh looks for the name as it was typed
	}
	host.Tell(ctx, state.Socket)
	return true, nil
}

// whyLeafIsWithheld is nil unless ssh is about to find no such host.
func whyLeafIsWithheld(ctx context.Context, host string, waiting []sshconfig.Cluster) error {
	leaf, isUnder := sshconfig.ClusterOf(host, waiting)
	if !isUnder || route.Resolves(ctx, host) {
		return nil
	}
	return errors.New(leaf.WhyWaiting() + "\n" + leaf.HowToAccept())
}

func renewNodes(ctx context.Context, folder sshconfig.Folder, name string) error {
	state, _ := folder.State()
	state = withLatestLogins(state)
	cluster, err := findCluster(folder, state.Names().Served, name)
	if err != nil {
		return err
	}
	return nodes.Of(folder, state, cluster).RenewDue(ctx)
}
