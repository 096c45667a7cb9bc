package pivagent

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"hwagent/internal/yubikey"
)

// Forwarding says what happens to a request from another machine.
type Forwarding string

// The modes, from the most to the least permissive.
const (
	Warn    Forwarding = "warn"    // sign, and tell the person
	Confirm Forwarding = "confirm" // ask each time
	Deny    Forwarding = "deny"    // hide the keys and refuse
)

const (
	warnAgainAfter   = 8 * time.Hour // about a hop that is still in use
	noticesPerMinute = 10            // a remote host can invent hops
)

// Hides reports whether o must not see the hardware keys.
func (a *Agent) Hides(o Origin) bool { return o.standing() == forwarded && a.config.Forwarding == Deny }

func (a *Agent) admitForwarded(ctx context.Context, r *Request) error {
	a.warnKeyringForwarded(r)
	switch {
	case a.Hides(r.Origin):
		return refuse(ForwardingDenied, "the request was forwarded, and the agent runs with --forwarding deny")
	case r.Origin.standing() == forwarded && a.config.Forwarding == Confirm:
		return a.ConfirmFor(ctx, r.Origin, "Let another machine sign with "+r.describe())
	}
	return nil
}

// Confirm asks the person, and returns nil only for a yes. The question must be
// safe to show, as Origin.Describe is.
func (a *Agent) Confirm(ctx context.Context, caller int, question string) error {
	return a.ConfirmFor(ctx, Origin{PID: caller, Forwarded: "perhaps"}, question)
}

// ConfirmFor is Confirm for a request, whose terminal may serve if it is local.
func (a *Agent) ConfirmFor(ctx context.Context, o Origin, question string) error {
	ctx, cancel := context.WithTimeoutCause(ctx, promptTimeout, errTimeout)
	defer cancel()
	var yes bool
	var err error
	desktop, wouldInterrupt := a.wouldInterrupt(ctx, o)
	if !wouldInterrupt || desktop.AwaitClick(ctx, o.PID, "A request needs your confirmation", question+"\nClick to answer.") {
		yes, err = a.prompter(o).Confirm(ctx, o.PID, question)
	}
	switch {
	case ctx.Err() != nil:
		return explain(context.Cause(ctx), 0)
	case err != nil && !errors.Is(err, ErrCallerLeft):
		return refuse(NoPrompt, fmt.Sprintf("cannot ask for confirmation: %v\nsee: hwagent doctor", err))
	case !yes || err != nil:
		return refuse(Declined, "the request was not confirmed")
	}
	return nil
}

// warnForwarded tells the person about a forwarded signature, and returns the
// warning for the log.
func (a *Agent) warnForwarded(r *Request, signed answer) string {
	const warning = "A forwarded request was signed."
	if a.config.Forwarding == Confirm {
		return warning
	}
	risk := ""
	switch {
	case signed.key.Touch != yubikey.Never && signed.key.Touch != yubikey.Unknown:
		// The person sees each use, since the key blinks.
	case signed.key.PIN == yubikey.Never:
		risk = " This key needs no PIN and no touch, so the remote host can sign unseen."
	case signed.pinCached:
		risk = " The PIN is cached and this key needs no touch, so the remote host can sign unseen."
	}
	full := warning + risk + " For more control, run hwagent with --forwarding confirm or --forwarding deny."
	if a.warned.first(hop{r.Origin.Hop, r.Serial, r.Slot, risk}) {
		a.announce(r.Origin.PID, "Your YubiKey was used from another machine", full+"\n"+r.describe())
	}
	return full
}

// warnKeyringForwarded is for a tsh with ForwardAgent=local. A warning is all that any
// mode can do: were such a tsh refused, it would turn to the card.
func (a *Agent) warnKeyringForwarded(r *Request) {
	const warning = "tsh lends your YubiKey to a remote host, which can sign with it for SSH and for TLS. " +
		"No --forwarding mode can stop that. Use -A or ProxyJump instead."
	if r.Origin.standing() != lent {
		return
	}
	if isNew, room := a.warned.note(hop{path: r.Origin.Hop, risk: warning}); isNew {
		a.config.Logger.Warn("ForwardAgent=local", "caller", r.Origin.Caller(), "warning", warning)
		if room {
			a.announce(r.Origin.PID, "Your YubiKey is lent to another machine", warning+"\n"+r.describe())
		}
	}
}

// A hop is what one warning is about.
type hop struct {
	path   string
	serial uint32
	slot   uint8
	risk   string
}

// warnings remembers which hops the person was told about.
type warnings struct {
	mu   sync.Mutex
	told map[hop]time.Time
}

// first reports whether a notice is due, and counts it as shown.
func (w *warnings) first(h hop) bool {
	isNew, room := w.note(h)
	return isNew && room
}

// note counts a hop as shown only if there is room for another notice.
func (w *warnings) note(h hop) (isNew, room bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if at, ok := w.told[h]; ok && time.Since(at) < warnAgainAfter {
		return false, false
	}
	maps.DeleteFunc(w.told, func(_ hop, at time.Time) bool { return time.Since(at) >= warnAgainAfter })
	recent := 0
	for _, at := range w.told {
		if time.Since(at) < time.Minute {
			recent++
		}
	}
	if recent >= noticesPerMinute {
		return true, false
	}
	if w.told == nil {
		w.told = make(map[hop]time.Time)
	}
	w.told[h] = time.Now()
	return true, true
}
