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
		HasVNet:           slices.ContainsFunc(h.Resolved.Values("identityfile"), isVNetsKey),
		IsClusterAccepted: h.Cluster.Accepted,
		InCluster:         h.InCluster,
		IsListed:          h.Node.IsListed(),
		ClusterOwnsDomain: h.InCluster && h.Cluster.OwnsDomain(),
	}
	h.addHostFacts(&f, func() []knownHost { return append(h.searchKnownHosts(), h.runKnownHostsCommand(ctx)...) })

	// A command with a fallback, as in "tsh ... || nc ...", serves nodes and other hosts alike.
	// It only gets the agent for a host that would go through Teleport without that command.
	if call, ok := h.ownTsh(); ok {
		f.RunsOwnTsh = !call.HasFallback || (f.IsListed && Decide(f).UsesTeleport())
	}

	// A route that every host has is the way out of the network, and says nothing about this host.
	hasRoute := h.Resolved.Route != (sshconfig.Route{}) || h.Caller.Call.GivesRoute
	if hasRoute && !f.RunsOwnTsh {
		f.HasOwnRoute = !h.InCluster || !h.hasRouteOfAll(ctx)
	}
	f.Resolves = sync.OnceValue(func() bool {
		// Behind such a route it is the bastion that resolves the name, so we cannot say that it fails.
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
	isThatProxy := func(c teleport.Cluster) bool { return proxy == "" || strings.EqualFold(proxy, c.ProxyHost()) }
	return call, call.IsDial && slices.ContainsFunc(h.clusters, isThatProxy)
}

func isVNetsKey(path string) bool { return strings.HasSuffix(path, "id_vnet") }

// hasRouteOfAll reports whether the host's route is only the one that every host gets.
func (h *Host) hasRouteOfAll(ctx context.Context) bool {
	isSingledOut := func(s sshconfig.Setting) bool { return !s.IsConditional() && !s.MayApplyTo(sshconfig.AnyHost) }
	routes := h.Config.Settings(h.names(), "proxycommand", "proxyjump")
	if h.Caller.Call.GivesRoute || slices.ContainsFunc(routes, isSingledOut) {
		return false
	}
	call := openssh.CallTo(sshconfig.AnyHost).WithoutLookUps()
	if file := h.Caller.Call.ConfigFile; file != "" {
		call = call.WithFile(file)
	}
	ofAll, err := sshconfig.Resolve(ctx, h.Caller.ssh(), call)
	return err == nil && h.Config.WithRouteNone(call, ofAll).Route == h.Resolved.Route
}

// hasOwnEntry reports whether the host has its own setting for how to log in or how to verify it.
// A node needs neither. Settings that name files in the tsh home, as `tsh config` prints, do not count.
func (h *Host) hasOwnEntry() bool {
	settings := h.ownSettings("identityfile", "certificatefile", "pkcs11provider", "pubkeyauthentication",
		"preferredauthentications", "userknownhostsfile", "globalknownhostsfile")
	for _, s := range settings {
		isTshs := strings.HasPrefix(filepath.Clean(h.folder.ExpandPath(s.Value())), h.Cluster.Home)
		if !isTshs {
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
