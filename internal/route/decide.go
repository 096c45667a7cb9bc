package route

// A Verdict says whether a host goes through Teleport, and why.
type Verdict int

// These are the verdicts, in the order in which Decide tries them. "Own" always means the user's own.
const (
	// OwnTsh means that the user's own ProxyCommand runs tsh. hwagent only supplies the key.
	OwnTsh Verdict = iota
	// OwnRoute means that the user has given the host a ProxyJump or ProxyCommand, "none" included.
	OwnRoute
	// OutsideClusters means that the HostName is an IP address or a proxy's name, or is in none of the clusters.
	OutsideClusters
	// VNet means that Teleport's VNet serves the host.
	VNet
	// Accepted means that the user has accepted the host with `ssh-config --accept`.
	Accepted
	// OwnEntry means that the host has its own key file, or a similar setting that no node needs.
	OwnEntry
	// Pinned means that the host's key is in known_hosts.
	Pinned
	// OtherCA means that a CA in known_hosts covers the host, and that it is not the cluster's CA.
	OtherCA
	// Listed means that the host is in its cluster's node list.
	Listed
	// TeleportDomain means that the cluster is named like its proxy, or under it.
	TeleportDomain
	// Unresolved means that the name has no address, so only Teleport could reach it.
	Unresolved
	// Unlisted means that the name is not in the node list, and may be reachable without Teleport: it has
	// an address, its look-up timed out, or ssh has a default jump host. Host.Verdict may then refresh the list.
	Unlisted
)

// UsesTeleport reports whether ssh is to connect through `hwagent proxy`.
func (v Verdict) UsesTeleport() bool {
	return v == Accepted || v == Listed || v == TeleportDomain || v == Unresolved
}

// canBeAccepted reports whether the user's own files keep the host away from Teleport,
// in a way that `ssh-config --accept` can override.
func (v Verdict) canBeAccepted() bool { return v == OwnEntry || v == Pinned || v == OtherCA }

// Facts are the inputs of Decide. The slow ones are functions, which are only called when needed.
type Facts struct {
	// These come from the user's own files and command line.
	RunsOwnTsh, HasOwnRoute, HasVNet, HasOwnEntry bool
	IsHostAccepted, IsClusterAccepted             bool
	IsPinned, HasOtherCA                          func() bool

	// These are controlled by others: the cluster, its nodes, and DNS.
	InCluster, IsListed, ClusterOwnsDomain bool
	Resolves                               func() bool
}

// Decide returns the first verdict that applies. The user's own files take priority over the node list and DNS.
// UsesTeleport says which verdicts lead through Teleport.
func Decide(f Facts) Verdict {
	switch {
	case f.RunsOwnTsh:
		return OwnTsh
	case f.HasOwnRoute:
		return OwnRoute
	case !f.InCluster:
		return OutsideClusters
	case f.HasVNet:
		return VNet
	case f.IsHostAccepted:
		return Accepted
	case f.HasOwnEntry:
		return OwnEntry
	case f.IsPinned():
		return Pinned
	case !f.IsClusterAccepted && f.HasOtherCA():
		return OtherCA
	case f.IsListed:
		return Listed
	case f.ClusterOwnsDomain:
		return TeleportDomain
	case !f.Resolves():
		return Unresolved
	}
	return Unlisted
}
