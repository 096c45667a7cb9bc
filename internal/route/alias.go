package route

import (
	"context"
	"slices"
	"strings"

	"hwagent/internal/openssh"
	"hwagent/internal/sshconfig"
)

// TellSSH gives the ssh that asks the lines which depend on the node. A library gets no alias, nor does an ssh with a
// ProxyCommand on its command line, for which no `hwagent proxy` keeps the cluster's CAs up to date.
func (h *Host) TellSSH(ctx context.Context) error {
	n := sshconfig.ForNode{Typed: h.Caller.Call.Host, Cluster: h.Cluster, KnownHosts: h.Resolved.Paths("globalknownhostsfile")}
	if h.Caller.IsSSH() && !h.Caller.Call.GivesRoute {
		if !h.IsListed && h.List.RenewUnattended(ctx) {
			h.findInList()
		}
		n.HostKeyAlias = h.hostKeyAlias()
		n.Canonicalizes = openssh.IsYes(h.Resolved.Value("canonicalizehostname"))
	}
	return h.folder.TellAsking(n)
}

// hostKeyAlias is a name that the node's certificate has, or "". ssh would look for NAME.CLUSTER, in lower case. Teleport
// keeps the capitals of both parts there, and some releases leave that name out. But a certificate also has the bare
// name, and the ID. The name is preferred, since a node keeps it when it is set up anew.
func (h *Host) hostKeyAlias() string {
	switch {
	case !h.IsListed:
		return ""
	case isLower(h.Node) && !h.mayMeanRootsNode(h.Node) && !h.namesMasterByAlias():
		return h.Node
	case h.id == "" || isLower(h.Node+h.Cluster.Name):
		return ""
	case isLower(h.Cluster.Name):
		return h.id + "." + h.Cluster.Name
	case !h.mayMeanRootsNode(h.id):
		return h.id
	}
	return ""
}

// namesMasterByAlias reports whether a ControlPath has %k. With a bare name there, an ssh to
// another host of that name would take over the node's connection.
func (h *Host) namesMasterByAlias() bool {
	hasToken := func(s sshconfig.Setting) bool { return strings.Contains(s.Value(), "%k") }
	return slices.ContainsFunc(h.Config.Settings(h.names(), "controlpath"), hasToken)
}

// mayMeanRootsNode keeps a leaf from answering with a node of its root, whose CA counts for the leaf too.
func (h *Host) mayMeanRootsNode(bare string) bool {
	if !h.Cluster.IsLeaf() {
		return false
	}
	inRoot := h.List.OfRoot().Find(bare)
	return inRoot.IsListed || !inRoot.HasList
}

func isLower(name string) bool { return name == strings.ToLower(name) }
