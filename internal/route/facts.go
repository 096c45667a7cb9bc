package route

import (
	"context"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"hwagent/internal/openssh"
	"hwagent/internal/openssh/sshconfig"
	"hwagent/internal/teleport"
	"hwagent/internal/teleport/tshcall"
)

// Facts returns what Decide needs to know about the host.
func (h *Host) Facts(ctx context.Context) Facts {
	f := Facts{
		HasVNet:           slices.ContainsFunc(h.Resolved.Values("identityfile"), isVNetKey),
		IsClusterAccepted: h.Cluster.Accepted,
		InCluster:         h.InCluster,
		IsListed:          h.Node.IsListed(),
		ClusterOwnsDomain: h.InCluster && h.Cluster.OwnsDomain(),
	}
	searchFilesAndCommand := func() []knownHost {
		return append(h.searchKnownHosts(), h.runKnownHostsCommand(ctx)...)
	}
	h.addHostFacts(&f, searchFilesAndCommand)

	// A command with a fallback, as in "tsh ... || nc ...", serves nodes and other hosts alike.
	// It only gets the agent for a host that would go through Teleport without that command.
	if call, ok := h.ownTsh(); ok {
		f.RunsOwnTsh = !call.HasFallback || (f.IsListed && Decide(f).UsesTeleport())
	}

	// A ProxyJump or ProxyCommand that applies to every host is only the way out of the local network.
	// It does not show that this host is outside Teleport.
	hasRoute := h.Resolved.Route != (sshconfig.Route{}) || h.Caller.Call.GivesRoute
	if hasRoute && !f.RunsOwnTsh {
		f.HasOwnRoute = !h.InCluster || !h.hasDefaultRouteOnly(ctx)
	}
	f.Resolves = sync.OnceValue(func() bool {
		// With such a route, the bastion resolves the name, so a local look-up would prove nothing.
		return !h.Resolved.Route.IsDirect() || Resolves(ctx, h.Resolved.HostName)
	})
	return f
}

// addHostFacts sets the facts that come from the user's lines about this one host.
// search returns the host's known_hosts lines.
func (h *Host) addHostFacts(f *Facts, search func() []knownHost) {
	lines := sync.OnceValue(search)
	f.IsHostAccepted = h.state.HasAccepted(h.Resolved.HostName)
	f.HasOwnEntry = h.InCluster && h.hasOwnEntry()
	f.IsPinned = func() bool { return h.hasLine(lines(), knownHost.pins) }
	f.HasOtherCA = func() bool { return h.hasLine(lines(), knownHost.isCA) }
}

// ownTsh parses the user's ProxyCommand, and reports whether it runs tsh for one of their proxies.
func (h *Host) ownTsh() (tshcall.Call, bool) {
	call := tshcall.Parse(h.Resolved.Route.Words())
	proxy := teleport.Cluster{Proxy: call.Proxy}.ProxyHost()
	hasProxy := func(c teleport.Cluster) bool { return proxy == "" || strings.EqualFold(proxy, c.ProxyHost()) }
	return call, call.IsProxySSH && slices.ContainsFunc(h.clusters, hasProxy)
}

// isVNetKey reports whether an IdentityFile is the one that Teleport's VNet configures.
func isVNetKey(path string) bool { return strings.HasSuffix(path, "id_vnet") }

// hasDefaultRouteOnly reports whether the host's ProxyJump or ProxyCommand is just the one that every host gets.
func (h *Host) hasDefaultRouteOnly(ctx context.Context) bool {
	isHostSpecific := func(s sshconfig.Setting) bool { return !s.IsConditional() && !s.MayApplyTo(sshconfig.AnyHost) }
	routes := h.Config.Settings(h.names(), "proxycommand", "proxyjump")
	if h.Caller.Call.GivesRoute || slices.ContainsFunc(routes, isHostSpecific) {
		return false
	}
	call := openssh.CallTo(sshconfig.AnyHost).WithoutLookUps()
	if file := h.Caller.Call.ConfigFile; file != "" {
		call = call.WithFile(file)
	}
	defaults, err := sshconfig.Resolve(ctx, h.Caller.ssh(), call)
	return err == nil && h.Config.WithRouteNone(call, defaults).Route == h.Resolved.Route
}

// hasOwnEntry reports whether the host has its own setting for how to log in or how to verify it.
// A node needs neither. Settings that name files in the tsh home, as `tsh config` prints, do not count.
func (h *Host) hasOwnEntry() bool {
	settings := h.hostSpecificSettings("identityfile", "certificatefile", "pkcs11provider", "pubkeyauthentication",
		"preferredauthentications", "userknownhostsfile", "globalknownhostsfile")
	for _, s := range settings {
		path := filepath.Clean(h.folder.ExpandPath(s.Value()))
		isInTshHome := strings.HasPrefix(path, h.Cluster.Home)
		if !isInTshHome {
			h.DecidedBy = &s.Place
			return true
		}
	}
	return false
}

// Resolves reports whether a name has an address. A look-up that times out counts as yes,
// which leaves the host to ssh.
func Resolves(ctx context.Context, name string) bool {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	_, err := net.DefaultResolver.LookupHost(ctx, name)
	return err == nil || ctx.Err() != nil
}
