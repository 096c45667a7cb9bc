package configure

import (
	"context"
	"fmt"
	"strings"

	"hwagent/internal/route"
	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
	"hwagent/internal/text"
)

// Accept records that the cluster or the host with this name is to go through Teleport.
func (c Command) Accept(ctx context.Context, name string, warn func(message string)) error {
	var result string
	err := c.changeState(func(folder sshsetup.Folder, state *sshsetup.State) error {
		*state = state.WithLatestLogins()
		if i := indexOfCluster(state.Clusters, name); i >= 0 {
			state.Clusters[i].Accepted = true
			result = fmt.Sprintf("The nodes of %s now go through Teleport, "+
				"except where your SSH files describe a host of the same name.", name)
			return nil
		}
		host, err := hostToAccept(ctx, folder, *state, name)
		if err != nil {
			return err
		}
		hostName := host.Resolved.HostName
		if !state.HasAccepted(hostName) {
			state.AcceptedHosts = append(state.AcceptedHosts, strings.ToLower(hostName))
		}
		if host.Node.HasList && !host.Node.IsListed() {
			warn(hostName + " is not in the list of nodes; check the name with: hwagent hosts")
		}
		name = hostName
		result = hostName + " now goes through Teleport."
		return nil
	})
	if err == nil {
		fmt.Fprintln(c.Stdout, text.Lines(result+"\nTo undo this, run: hwagent ssh-config --forget "+name))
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
		known := joinNames(state.Clusters)
		return nil, fmt.Errorf("%q is neither one of your clusters nor a host in one\nyour clusters: %s", name, known)
	}
	if facts := host.Facts(ctx); facts.HasOwnRoute || facts.RunsOwnTsh {
		return nil, fmt.Errorf("%s has its own ProxyJump or ProxyCommand, which hwagent never overrides\n"+
			"remove that line first; to find it, run: hwagent doctor %[1]s", name)
	}
	return host, nil
}
