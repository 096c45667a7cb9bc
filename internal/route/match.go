package route

import (
	"context"
	"fmt"
	"time"

	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
)

// A Question holds the arguments with which a Match line has run `hwagent route`.
type Question struct {
	Caller Caller
	// AboutOwnTsh is set for the Match line that only supplies the key to the user's own tsh command.
	AboutOwnTsh bool
}

// Answer reports whether the settings below the Match line apply. It says no whenever it cannot
// tell. Before it says yes, it sends the intent to the agent. message is for the user, and is usually empty.
func Answer(ctx context.Context, folder sshsetup.Folder, q Question) (yes bool, message string) {
	if q.Caller.Call.Host == "%h" { // AsyncSSH 2.10 does not expand the token, so the host is unknown.
		return false, ""
	}
	state, _ := folder.State()
	host, err := Look(ctx, folder, state, state.Names().Served, q.Caller)
	if err != nil {
		return false, "" // The calling ssh will get the same error, and report it.
	}
	isOwnTsh := q.AboutOwnTsh
	if q.AboutOwnTsh {
		yes = host.Facts(ctx).RunsOwnTsh
	} else {
		var verdict Verdict
		verdict, message = host.Verdict(ctx)
		// A tsh command on ssh's command line is in no file, so no Match line asks about it separately.
		isOwnTsh = verdict == OwnTsh && q.Caller.Call.GivesRoute
		yes = verdict.UsesTeleport() || isOwnTsh
	}
	if ctx.Err() != nil { // An interrupted look-up may have given a wrong fact.
		return false, ""
	}
	switch {
	case yes && isOwnTsh:
		// `hwagent proxy` will not run and send the intent again. Without an intent, the agent would have to guess.
		if host.Tell(ctx, state.Socket) != nil {
			return false, "the agent does not answer, so ssh continues without your YubiKey\nsee: hwagent doctor"
		}
	case yes:
		// A short timeout is enough, because `hwagent proxy` sends the intent again and reports a stuck agent.
		shortCtx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		_ = host.Tell(shortCtx, state.Socket)
	}
	return yes, message
}

// Verdict decides for a caller that is about to connect. If the name resolves but is not listed,
// it first refreshes the node list, provided that needs no PIN and no touch. That is its only side
// effect, and it is skipped for `ssh -G` and `ssh -O`.
func (h *Host) Verdict(ctx context.Context) (verdict Verdict, message string) {
	facts := h.Facts(ctx)
	verdict = Decide(facts)
	if h.Caller.Call.IsQuery {
		return verdict, ""
	}
	if verdict == Unlisted && h.List.AwaitRefresh(ctx) {
		h.LookUpAgain()
		facts.IsListed = h.Node.IsListed()
		return Decide(facts), ""
	}
	if h.Resolved.Value("loglevel") == "SILENT" { // `ssh -q` sets this level.
		return verdict, ""
	}
	return verdict, h.explain(ctx, verdict, facts)
}

// explain returns a message for a verdict that is likely to surprise the user, and "" for any other.
func (h *Host) explain(ctx context.Context, verdict Verdict, facts Facts) string {
	name := h.Resolved.HostName
	if verdict == Unlisted {
		return fmt.Sprintf("%s is not in the list of nodes, so ssh connects as usual; if it is a new node, run: hwagent hosts", name)
	}
	// In the remaining cases, ssh is about to fail because the name does not resolve.
	if conflict, ok := h.Conflict(verdict); ok && !facts.Resolves() {
		return conflict.Problem() + "\n" + conflict.Fix()
	}
	leaf, isUnderLeaf := teleport.ClusterOf(name, h.state.Names().Waiting)
	if verdict == OutsideClusters && isUnderLeaf && !Resolves(ctx, name) {
		return leaf.WhyWaiting() + "\n" + leaf.HowToAccept()
	}
	return ""
}
