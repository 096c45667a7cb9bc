package doctor

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"hwagent/internal/openssh"
	"hwagent/internal/route"
	"hwagent/internal/sshconfig"
	"hwagent/internal/text"
	"hwagent/internal/tshcall"
)

// askTimeout is for a Match exec that hangs.
const askTimeout = 10 * time.Second

func (e *exam) look(folder sshconfig.Folder, state sshconfig.State, call openssh.Call) (*route.Host, error) {
	ctx, cancel := context.WithTimeout(e.ctx, askTimeout)
	defer cancel()
	return route.Look(ctx, folder, state, state.Names().Served, route.Caller{Call: call})
}

var reasons = map[route.Verdict]string{
	route.Elsewhere:   "it is in none of your clusters",
	route.OwnRoute:    "it has a route of its own",
	route.OwnTsh:      "your own ProxyCommand runs tsh",
	route.VNet:        "Teleport's VNet has its cluster for now",
	route.Pinned:      "it has a key of its own in known_hosts",
	route.OwnEntry:    "it has an entry such as only a host outside Teleport needs",
	route.NoSuchNode:  "its cluster has said that it is no node",
	route.NoAgent:     "its name resolves, and no agent runs that could ask its cluster whether it is a node",
	route.Node:        "it is in its cluster's list of nodes, or its name does not resolve",
	route.PerhapsNode: "its name resolves, so ssh asks its cluster whether it is a node, or else tries",
}

// followWay decides as `hwagent route` does, but connects to nothing. It returns the host's cluster, if it goes to one.
func (e *exam) followWay(h *Host, seen *route.Host, folder sshconfig.Folder, isInstalled bool) sshconfig.Cluster {
	facts := seen.Facts(e.ctx)
	mustAnswer := false
	facts.Answers = func() bool {
		mustAnswer = true
		return true
	}
	facts.AskCluster = func() route.Reply { return route.NotAsked }
	verdict := route.Decide(facts)
	h.Why, h.DecidedBy = reasons[verdict], cmp.Or(seen.DecidedBy, lineOf(seen))

	call := tshcall.Parse(seen.Resolved.Route.Words())
	isPrintedBlock := !call.IsDial && call.Cluster != ""
	switch {
	case call.IsDial:
		h.Way = ByOwnTsh
		return sshconfig.Cluster{Name: call.Cluster, Proxy: call.Proxy}
	case isPrintedBlock:
		h.Way, h.Why = ByTeleport, "a printed block takes all names under its cluster"
		h.Route, h.Node = "", text.Clean(seen.Node)
		return cmp.Or(seen.Cluster, sshconfig.Cluster{Name: call.Cluster, Proxy: call.Proxy})
	case verdict.IsOurs() && !isInstalled:
		h.Why = "ssh does not ask hwagent"
		e.add(Warning, "host-without-block",
			h.HostName+" is under the cluster "+text.Clean(seen.Cluster.Name)+", but nothing leads it to Teleport",
			"if it is a node: hwagent ssh-config --install")
	case verdict.IsOurs():
		h.Way, h.Route, h.Node, h.DecidedBy = ByTeleport, "", text.Clean(seen.Node), folder.IncludeLine()
		return seen.Cluster
	case mustAnswer && isInstalled:
		h.Way, h.Node = DirectIfAnswers, text.Clean(seen.Node)
		return seen.Cluster
	case verdict == route.Pinned || verdict == route.OwnEntry || verdict == route.NoSuchNode:
		h.Why += "; if it is a new node: hwagent hosts"
	}
	return sshconfig.Cluster{}
}

// lineOf returns the person's line that has given the host its route, or else its HostName.
func lineOf(seen *route.Host) *sshconfig.Place {
	keywords, value := []string{"hostname"}, seen.Resolved.HostName
	if r := seen.Resolved.Route; r != (sshconfig.Route{}) {
		keywords, value = []string{"proxycommand", "proxyjump"}, r.Command+r.Jump
	}
	settings := seen.Config.Settings([]string{seen.Caller.Call.Host, seen.Resolved.HostName}, keywords...)
	if len(settings) == 0 {
		return nil
	}
	hasValue := func(s sshconfig.Setting) bool { return strings.Contains(s.Place.Text, value) }
	return &settings[max(0, slices.IndexFunc(settings, hasValue))].Place
}
