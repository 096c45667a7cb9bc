package route

import (
	"context"
	"strings"
)

// ssh looks for NAME.CLUSTER in a node's certificate, in lower case. Teleport keeps the capitals of both
// parts there, and some releases leave that name out. But a certificate also has the bare name, and the ID.

// NameInCertificate has ssh look for a name that the node's certificate has.
func (h *Host) NameInCertificate(ctx context.Context) error {
	if !h.IsListed && h.Caller.IsSSH() && h.List.RenewUnattended(ctx) {
		h.findInList()
	}
	return h.folder.SetHostKeyAlias(h.Caller.Call.Host, h.hostKeyAlias(), h.Cluster, h.Config)
}

// hostKeyAlias prefers the name, which a node keeps when it is set up anew. It is "" to leave all to ssh.
func (h *Host) hostKeyAlias() string {
	switch {
	case !h.IsListed || !h.Caller.IsSSH() || h.Answer.Value("hostkeyalias") != "":
		return ""
	case isLower(h.Node) && !h.mayMeanRootsNode(h.Node):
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

// mayMeanRootsNode keeps a leaf from answering with a node of its root, whose CA counts for the leaf too.
func (h *Host) mayMeanRootsNode(bare string) bool {
	if !h.Cluster.IsLeaf() {
		return false
	}
	root := h.List.OfRoot()
	_, _, isListed := root.Find(bare)
	return isListed || !root.Exists()
}

func isLower(name string) bool { return name == strings.ToLower(name) }
