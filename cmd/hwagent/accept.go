package main

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"hwagent/internal/route"
	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
	"hwagent/internal/text"
)

// accept records that a cluster or a host is to go through Teleport.
func accept(cmd *cobra.Command, name string) error {
	var done string
	err := changeState(func(folder sshsetup.Folder, state *sshsetup.State) error {
		*state = state.WithLatestLogins()
		if i := indexOfCluster(state.Clusters, name); i >= 0 {
			state.Clusters[i].Accepted = true
			done = fmt.Sprintf("The nodes of %s now go through Teleport, except where your SSH files describe a host of the same name.", name)
			return nil
		}
		host, err := hostToAccept(cmd.Context(), folder, *state, name)
		if err != nil {
			return err
		}
		hostName := host.Resolved.HostName
		if !state.HasAccepted(hostName) {
			state.AcceptedHosts = append(state.AcceptedHosts, strings.ToLower(hostName))
		}
		if host.Node.HasList && !host.Node.IsListed() {
			printNotice(cmd, hostName+" is not in the list of nodes; check the name with: hwagent hosts")
		}
		name = hostName
		done = hostName + " now goes through Teleport."
		return nil
	})
	if err == nil {
		dialog{cmd}.Say(text.Lines(done + "\nTo undo this, run: hwagent ssh-config --forget " + name))
	}
	return err
}

// hostToAccept resolves a name or an alias as ssh would. It fails if accepting it would have no effect.
func hostToAccept(ctx context.Context, folder sshsetup.Folder, state sshsetup.State, name string) (*route.Host, error) {
	names := state.Names()
	host, err := route.Look(ctx, folder, state, names.Served, route.Caller{Call: folder.CallTo(name)})
	if err != nil {
		return nil, fmt.Errorf("ssh refuses the name %q: %w", name, err)
	}
	if leaf, ok := teleport.ClusterOf(host.Resolved.HostName, names.Waiting); ok && !host.InCluster {
		return nil, fmt.Errorf("%s\n%s", leaf.WhyWaiting(), leaf.HowToAccept())
	}
	if !host.InCluster {
		return nil, fmt.Errorf("%q is neither one of your clusters nor a host in one\nyour clusters: %s", name, namesOf(state.Clusters))
	}
	if facts := host.Facts(ctx); facts.HasOwnRoute || facts.RunsOwnTsh {
		return nil, fmt.Errorf("%s has its own ProxyJump or ProxyCommand, which hwagent never overrides\n"+
			"remove that line first; to find it, run: hwagent doctor %[1]s", name)
	}
	return host, nil
}

// withoutAcceptedHost removes a host from the accepted ones, and reports whether it was there.
func withoutAcceptedHost(state *sshsetup.State, name string) bool {
	i := slices.Index(state.AcceptedHosts, strings.ToLower(name))
	if i >= 0 {
		state.AcceptedHosts = slices.Delete(state.AcceptedHosts, i, i+1)
	}
	return i >= 0
}
