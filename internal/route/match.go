package route

import (
	"context"
	"fmt"
	"time"

	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
)

// A Question is what a Match line asks.
type Question struct {
	Caller Caller
	// AboutOwnTsh is set for the Match line that only supplies the key to the user's own tsh command.
	AboutOwnTsh bool
}

// Answer reports whether the settings below the Match line apply. It says no whenever it cannot
// tell. notice is a message for the user, and is usually empty.
func Answer(ctx context.Context, folder sshsetup.Folder, q Question) (yes bool, notice string) {
	if q.Caller.Call.Host == "%h" { // AsyncSSH 2.10 does not expand the token, so the host is unknown.
		return false, ""
	}
	state, _ := folder.State()
	host, err := Look(ctx, folder, state, state.Names().Served, q.Caller)
	if err != nil {
		return false, "" // The ssh that asks will meet the same error, and report it.
	}
	isOwnTsh := q.AboutOwnTsh
	if q.AboutOwnTsh {
		yes = host.Facts(ctx).RunsOwnTsh
	} else {
		var verdict Verdict
		verdict, notice = host.Verdict(ctx)
		// A tsh command on ssh's command line is in no file, so no Match line asks about it separately.
		isOwnTsh = verdict == OwnTsh && q.Caller.Call.GivesRoute
		yes = verdict.UsesTeleport() || isOwnTsh
	}
	if ctx.Err() != nil { // An interrupted look-up may have given a wrong fact.
		return false, ""
	}
	switch {
	case yes && isOwnTsh:
		// No `hwagent proxy` follows to repeat the intent, and without it the agent would have to guess.
		if host.Tell(ctx, state.Socket) != nil {
			return false, "the agent does not answer, so ssh goes on without your YubiKey\nsee: hwagent doctor"
		}
	case yes:
		brief, cancel := context.WithTimeout(ctx, time.Second) // `hwagent proxy` repeats it, and reports a stuck agent.
		defer cancel()
		_ = host.Tell(brief, state.Socket)
	}
	return yes, notice
}

// Verdict decides for a caller that is about to connect. If the name resolves but is not listed,
// it first has the list refreshed, provided that needs no PIN and no touch. That is its only side
// effect, and it is left out for `ssh -G` and `ssh -O`.
func (h *Host) Verdict(ctx context.Context) (verdict Verdict, notice string) {
	facts := h.Facts(ctx)
	verdict = Decide(facts)
	if h.Caller.Call.OnlyAsks {
		return verdict, ""
	}
	if verdict == Unlisted && h.List.AwaitRefresh(ctx) {
		h.LookUpAgain()
		facts.IsListed = h.Node.IsListed()
		return Decide(facts), ""
	}
	if h.Resolved.Value("loglevel") == "SILENT" { // as with `ssh -q`
		return verdict, ""
	}
	return verdict, h.notice(ctx, verdict, facts)
}

// notice explains a verdict that is likely to surprise the user, and returns "" for any other.
func (h *Host) notice(ctx context.Context, verdict Verdict, facts Facts) string {
	name := h.Resolved.HostName
	if verdict == Unlisted {
		return fmt.Sprintf("%s is not in the list of nodes, so ssh connects as usual; if it is a new node, run: hwagent hosts", name)
	}
	// In the remaining cases, ssh is about to fail because the name does not resolve.
	if conflict, ok := h.Conflict(verdict); ok && !facts.Resolves() {
		return conflict.Problem() + "\n" + conflict.Fix()
	}
	leaf, isUnderLeaf := teleport.ClusterOf(name, h.state.Names().Waiting)
	if verdict == Elsewhere && isUnderLeaf && !Resolves(ctx, name) {
		return leaf.WhyWaiting() + "\n" + leaf.HowToAccept()
	}
	return ""
}
