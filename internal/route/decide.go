// Package route decides whether a host is a node. decide.go has the rule, and facts.go
// finds out what the rule asks. Nothing else decides that.
package route

// A Verdict says whose a host is, and why.
type Verdict int

// The verdicts.
const (
	// Elsewhere is for a host whose HostName is in no cluster.
	Elsewhere Verdict = iota
	// OwnRoute is for one that the person has given a ProxyJump or ProxyCommand, "none" included.
	OwnRoute
	// OwnTsh is for one whose own ProxyCommand runs tsh. That keeps its place, and gets the agent.
	OwnTsh
	// VNet is for one that Teleport's VNet serves.
	VNet
	// Pinned is for one with a key of its own in known_hosts.
	Pinned
	// OwnEntry is for one with settings that only a host outside Teleport needs.
	OwnEntry
	// NoSuchNode is for one that the cluster has said it lacks.
	NoSuchNode
	// NoAgent is for one that resolves and is not listed, while no agent runs that could ask the cluster.
	NoAgent
	// Node is for one that is listed, or that only Teleport can reach.
	Node
	// PerhapsNode is for one that resolves and is not listed, while the cluster cannot be asked.
	PerhapsNode
)

// IsOurs reports whether ssh is to go through `hwagent proxy`.
func (v Verdict) IsOurs() bool { return v == Node || v == PerhapsNode }

// A Reply is the cluster's word on a name.
type Reply int

// The replies.
const (
	NotAsked Reply = iota
	Has
	Lacks
)

// Facts are what the rule goes by. Those that take time are functions, and are called only if they matter.
type Facts struct {
	RunsOwnTsh, HasOwnRoute, HasVNet bool
	InCluster, InLeaf                bool
	// HasGeneralRoute is for a route that all hosts have. It is the way out of the network, and says nothing about a node.
	HasGeneralRoute bool
	HasOwnEntry     bool

	HasList, IsListed, WasAbsent bool

	IsPinned, Resolves, Answers, AgentRuns func() bool
	AskCluster                             func() Reply
}

// Decide takes the first case that fits.
func Decide(f Facts) Verdict {
	switch {
	case f.RunsOwnTsh:
		return OwnTsh
	case f.HasOwnRoute:
		return OwnRoute
	case !f.InCluster:
		return Elsewhere
	case f.HasVNet:
		return VNet
	case f.WasAbsent && !f.IsListed:
		return NoSuchNode
	case f.IsPinned():
		// A leaf's administrator chooses its name and its nodes', so those never replace a pinned key.
		return nodeIf(!f.InLeaf && f.hasBecomeNode(), Pinned)
	case f.HasOwnEntry && f.HasGeneralRoute: // behind which we cannot try whether it answers
		return nodeIf(f.IsListed, OwnEntry)
	case f.HasOwnEntry:
		return nodeIf(f.hasBecomeNode() || (!f.HasList && f.isUnknownOutside()), OwnEntry)
	case f.IsListed || f.isUnknownOutside():
		return Node
	case !f.AgentRuns():
		return NoAgent
	}
	switch f.AskCluster() {
	case Has:
		return Node
	case Lacks:
		return NoSuchNode
	}
	return PerhapsNode
}

// hasBecomeNode is for a host that the person has reached without Teleport, but no longer can.
func (f Facts) hasBecomeNode() bool { return f.IsListed && !f.HasGeneralRoute && !f.Answers() }

// isUnknownOutside reports whether ssh could not find the host by itself. A bastion may know more names.
func (f Facts) isUnknownOutside() bool { return !f.HasGeneralRoute && !f.Resolves() }

func nodeIf(isNode bool, otherwise Verdict) Verdict {
	if isNode {
		return Node
	}
	return otherwise
}
