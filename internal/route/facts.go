package route

import (
	"cmp"
	"context"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"hwagent/internal/control"
	"hwagent/internal/openssh"
	"hwagent/internal/sshconfig"
	"hwagent/internal/tshcall"
)

const (
	// answerWait is how long a known host gets to answer, before it is taken for the node of its name.
	answerWait = 5 * time.Second
	lookUpWait = 2 * time.Second
)

// Facts returns what Decide needs to know about the host.
func (h *Host) Facts(ctx context.Context) Facts {
	f := Facts{
		RunsOwnTsh: h.runsOwnTsh(),
		HasVNet:    slices.ContainsFunc(h.Resolved.Values("identityfile"), isVNetsKey),
		InCluster:  h.InCluster,
		InLeaf:     h.Cluster.IsLeaf(),
		IsListed:   h.IsListed,
		IsPinned:   func() bool { return h.isPinned(ctx) },
		Resolves:   func() bool { return Resolves(ctx, h.Resolved.HostName) },
		Answers:    func() bool { return h.answers(ctx) },
		AgentRuns:  func() bool { return h.agentRuns(ctx) },
		AskCluster: func() Reply { return h.askCluster(ctx) },
	}
	hasRoute := h.Resolved.Route != (sshconfig.Route{}) || h.Caller.Call.GivesRoute // which may be "none"
	if hasRoute && !f.RunsOwnTsh {
		f.HasOwnRoute = !h.InCluster || !h.hasRouteOfAll(ctx)
		f.HasGeneralRoute = !f.HasOwnRoute && !h.Resolved.Route.IsDirect()
	}
	if h.InCluster {
		f.HasList, f.WasAbsent = h.HasList, h.List.WasAbsent(h.Node)
		f.HasOwnEntry = h.hasOutsideSettings() || (f.HasGeneralRoute && !f.IsListed && h.Config.Names(h.Caller.Call.Host))
	}
	return f
}

// runsOwnTsh passes over a tsh for a proxy at which the person has no hardware key. A command that can
// also go another way is for hosts of both kinds, and so only the list tells.
func (h *Host) runsOwnTsh() bool {
	call := tshcall.Parse(h.Resolved.Route.Words())
	proxy := sshconfig.Cluster{Proxy: call.Proxy}.ProxyHost()
	isThatProxy := func(c sshconfig.Cluster) bool { return proxy == "" || strings.EqualFold(proxy, c.ProxyHost()) }
	isForNode := call.IsDial && (!call.HasFallback || h.IsListed)
	return isForNode && slices.ContainsFunc(h.clusters, isThatProxy)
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
	ofAll, err := h.ask(ctx, call)
	return err == nil && ofAll.Route == h.Resolved.Route
}

// hasOutsideSettings reports whether the host has an entry that says how to log in or to verify it. Teleport does both for a node.
func (h *Host) hasOutsideSettings() bool {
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

// Resolves reports whether a name has an address. A name server that does not answer in time may know one.
func Resolves(ctx context.Context, name string) bool {
	ctx, cancel := context.WithTimeout(ctx, lookUpWait)
	defer cancel()
	_, err := net.DefaultResolver.LookupHost(ctx, name)
	return err == nil || ctx.Err() != nil
}

func (h *Host) answers(ctx context.Context) bool {
	dialer := net.Dialer{Timeout: min(answerWait, cmp.Or(h.Resolved.ConnectTimeout, answerWait))}
	conn, err := dialer.DialContext(ctx, "tcp", net.JoinHostPort(h.Resolved.HostName, h.Resolved.Port))
	if err == nil {
		conn.Close()
	}
	return err == nil
}

// agentRuns is true where nobody has told us its socket, as with a printed block.
func (h *Host) agentRuns(ctx context.Context) bool {
	return h.state.Socket == "" || control.Client(h.state.Socket).Answers(ctx)
}

// askCluster remembers a name that is no node, since the cluster cannot always be asked.
func (h *Host) askCluster(ctx context.Context) Reply {
	if !h.List.RenewUnattended(ctx) {
		return NotAsked
	}
	h.findInList()
	if h.IsListed {
		return Has
	}
	_ = h.List.NoteAbsent(h.Node)
	return Lacks
}
