package doctor

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"hwagent/internal/openssh"
	"hwagent/internal/openssh/sshconfig"
	"hwagent/internal/route"
	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
	"hwagent/internal/teleport/tshcall"
	"hwagent/internal/text"
)

// resolveTimeout limits `ssh -G`, which runs the user's Match exec commands. One of those may hang.
const resolveTimeout = 10 * time.Second

func (e *examiner) resolveHost(folder sshsetup.Folder, state sshsetup.State, call openssh.Call) (*route.Host, error) {
	ctx, cancel := context.WithTimeout(e.ctx, resolveTimeout)
	defer cancel()
	return route.Look(ctx, folder, state, state.Names().Served, route.Caller{Call: call})
}

var reasons = map[route.Verdict]string{
	route.OwnTsh:          "your own ProxyCommand runs tsh",
	route.OwnRoute:        "it has its own ProxyJump or ProxyCommand",
	route.OutsideClusters: "it is not in any of your clusters",
	route.VNet:            "Teleport's VNet is serving its cluster",
	route.Accepted:        "you accepted it with `hwagent ssh-config --accept`",
	route.OwnEntry:        "your SSH configuration gives it a setting that only an ordinary host needs",
	route.Pinned:          "its key is in known_hosts",
	route.OtherCA:         "a CA in known_hosts covers it, and that CA is not the cluster's",
	route.Listed:          "it is in its cluster's list of nodes",
	route.TeleportDomain:  "its cluster is named after the proxy, so the whole domain goes through Teleport",
	route.Unresolved:      "its name does not resolve, so only Teleport could reach it",
	route.Unlisted:        "it is not in its cluster's list of nodes; if it is a new node, run: hwagent hosts",
}

// explainRoute fills in how ssh reaches the host and why, as `hwagent route` decides it. It returns the host's
// cluster if the route goes through Teleport.
func (e *examiner) explainRoute(
	h *Host, routeHost *route.Host, folder sshsetup.Folder, isInstalled bool,
) teleport.Cluster {
	verdict := route.Decide(routeHost.Facts(e.ctx))
	h.Why = reasons[verdict]
	h.DecidedBy = cmp.Or(routeHost.DecidedBy, decidingLine(routeHost))

	call := tshcall.Parse(routeHost.Resolved.Route.Words())
	isPrintedBlock := !call.IsProxySSH && call.Cluster != ""
	switch {
	case call.IsProxySSH:
		h.Way = ByOwnTsh
		return teleport.Cluster{Name: call.Cluster, Proxy: call.Proxy}
	case isPrintedBlock:
		h.Way = ByTeleport
		h.Why = "a Host block from `hwagent ssh-config` matches every name in its cluster"
		h.Route = ""
		h.Node = text.Clean(routeHost.Node.Name)
		return cmp.Or(routeHost.Cluster, teleport.Cluster{Name: call.Cluster, Proxy: call.Proxy})
	case verdict.UsesTeleport() && !isInstalled:
		h.Why = "ssh does not use hwagent for it"
		e.add(Warning, "host-without-block",
			h.HostName+" matches the cluster "+text.Clean(routeHost.Cluster.Name)+", but ssh does not use Teleport for it",
			"if it is a node: hwagent ssh-config --install")
	case verdict.UsesTeleport():
		h.Way = ByTeleport
		h.Route = ""
		h.Node = text.Clean(routeHost.Node.Name)
		h.DecidedBy = folder.IncludeLine()
		return routeHost.Cluster
	}
	if conflict, ok := routeHost.Conflict(verdict); ok {
		e.addConflict(conflict)
	}
	return teleport.Cluster{}
}

func (e *examiner) addConflict(c route.Conflict) {
	e.add(Warning, "node-not-accepted", c.Problem(), c.Fix())
}

// decidingLine returns the line of the user's configuration that gives the host its route, or else its
// HostName.
func decidingLine(routeHost *route.Host) *sshconfig.Place {
	keywords, value := []string{"hostname"}, routeHost.Resolved.HostName
	if r := routeHost.Resolved.Route; r != (sshconfig.Route{}) {
		keywords, value = []string{"proxycommand", "proxyjump"}, r.Command+r.Jump
	}
	settings := routeHost.Config.Settings([]string{routeHost.Caller.Call.Host, routeHost.Resolved.HostName}, keywords...)
	if len(settings) == 0 {
		return nil
	}
	hasValue := func(s sshconfig.Setting) bool { return strings.Contains(s.Place.Text, value) }
	return &settings[max(0, slices.IndexFunc(settings, hasValue))].Place
}
