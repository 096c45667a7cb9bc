package route

import (
	"context"
	"fmt"
	"strings"

	"hwagent/internal/openssh/sshconfig"
	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport/nodes"
)

// A Conflict names listed nodes that ssh does not reach through Teleport, because the user's own
// files describe hosts with the same names. Only the user knows whether those hosts have moved
// into Teleport, or whether a node has taken another host's name.
type Conflict struct {
	Cluster string
	Hosts   []string
	// ByCA is true if the cause is another CA in known_hosts, and not an entry for each host.
	ByCA bool
}

// Problem describes the conflict in one line.
func (c Conflict) Problem() string {
	const maxShown = 10
	names := strings.Join(c.Hosts[:min(maxShown, len(c.Hosts))], ", ")
	if len(c.Hosts) > maxShown {
		names += ", and others"
	}
	switch {
	case c.ByCA:
		return fmt.Sprintf("ssh does not use Teleport for the nodes of %s, because another CA in your known_hosts covers their names", c.Cluster)
	case len(c.Hosts) > 1:
		return "ssh does not use Teleport for these nodes, because your SSH files describe ordinary hosts of the same names: " + names
	}
	return fmt.Sprintf("ssh does not use Teleport for the node %s, because your SSH files describe an ordinary host of that name", names)
}

// Fix returns the command that resolves the conflict in Teleport's favor.
func (c Conflict) Fix() string {
	switch {
	case c.ByCA:
		return "to send this cluster's nodes through Teleport anyway, run: hwagent ssh-config --accept " + c.Cluster
	case len(c.Hosts) > 1:
		return "for each host that has moved into Teleport, run: hwagent ssh-config --accept HOST"
	}
	return "if that host has moved into Teleport, run: hwagent ssh-config --accept " + c.Hosts[0]
}

// Conflict reports whether the verdict keeps a listed node away from Teleport.
func (h *Host) Conflict(verdict Verdict) (Conflict, bool) {
	conflict := Conflict{Cluster: h.Cluster.Name, Hosts: []string{h.Resolved.HostName}, ByCA: verdict == OtherCA}
	return conflict, verdict.canBeAccepted() && h.Node.IsListed()
}

// Conflicts returns the conflicts of all listed nodes.
func Conflicts(ctx context.Context, folder sshsetup.Folder, state sshsetup.State) (all []Conflict) {
	for _, list := range nodes.All(folder, state) {
		if !list.Exists() {
			continue
		}
		call := folder.CallTo(sshconfig.AnyNodeOf(list.Cluster.Name)).WithoutLookUps()
		anyNode, err := Look(ctx, folder, state, state.Names().Served, Caller{Call: call})
		if err == nil {
			all = append(all, anyNode.conflictsIn(ctx, list)...)
		}
	}
	return all
}

// conflictsIn checks each node with the settings that ssh resolved for h, which stands for any node
// of the cluster. Running `ssh -G` or the user's KnownHostsCommand for each node would be too slow.
//
// Each name is compared with each known_hosts line, which may be hashed. So the nodes of a very
// large cluster are only checked until about a second has been spent.
func (h *Host) conflictsIn(ctx context.Context, list nodes.List) (conflicts []Conflict) {
	const maxComparisons = 1_000_000
	facts := h.Facts(ctx)
	facts.IsListed = true
	hosts, _ := list.Hosts()
	lines := 1
	for _, file := range h.knownHostsFiles() {
		lines += strings.Count(file.text, "\n")
	}
	hosts = hosts[:min(len(hosts), maxComparisons/lines)]

	byEntry := Conflict{Cluster: list.Cluster.Name}
	byCA := Conflict{Cluster: list.Cluster.Name, ByCA: true}
	for _, listed := range hosts {
		node := *h
		node.Caller.Call.Host = listed.Host
		node.Resolved.HostName = strings.ToLower(listed.Host)
		if len(node.hostSpecificSettings("hostname", "proxycommand", "proxyjump")) > 0 {
			continue // The host has its own address or route, so accepting it would change nothing.
		}
		node.addHostFacts(&facts, node.searchKnownHosts)
		switch verdict := Decide(facts); {
		case verdict == OtherCA:
			byCA.Hosts = append(byCA.Hosts, listed.Host)
		case verdict.canBeAccepted():
			byEntry.Hosts = append(byEntry.Hosts, listed.Host)
		}
	}
	for _, conflict := range []Conflict{byEntry, byCA} {
		if len(conflict.Hosts) > 0 {
			conflicts = append(conflicts, conflict)
		}
	}
	return conflicts
}
