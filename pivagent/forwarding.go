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
	Warn    Forwarding = "warn"    // sign, and notify the user
	Confirm Forwarding = "confirm" // ask for confirmation each time
	Deny    Forwarding = "deny"    // hide the keys and refuse
)

const (
	warnAgainAfter         = 8 * time.Hour // before a warning about the same forwarding path is repeated
	notificationsPerMinute = 10            // a rate limit, because a remote host can invent forwarding paths
)

// Hides reports whether o must not see the hardware keys.
func (a *Agent) Hides(o Origin) bool {
	return o.trust() == trustForwarded && a.config.Forwarding == Deny
}

// checkForwarding applies the forwarding mode to r, and returns nil if r may be signed.
func (a *Agent) checkForwarding(ctx context.Context, r *Request) error {
	a.warnKeyringForwarded(r)
	switch {
	case a.Hides(r.Origin):
		return refuse(ForwardingDenied, "the request was forwarded, and the agent runs with --forwarding deny")
	case r.Origin.trust() == trustForwarded && a.config.Forwarding == Confirm:
		return a.ConfirmFor(ctx, r.Origin, "Let another machine sign with "+r.describe())
	}
	return nil
}

// Confirm asks the user for confirmation, and returns nil only if they give it. The question must
// be safe to show, as Origin.Describe is.
func (a *Agent) Confirm(ctx context.Context, caller int, question string) error {
	return a.ConfirmFor(ctx, Origin{PID: caller, Forwarded: "perhaps"}, question)
}

// ConfirmFor is like Confirm, but may ask on the caller's terminal if o is local.
func (a *Agent) ConfirmFor(ctx context.Context, o Origin, question string) error {
	ctx, cancel := context.WithTimeoutCause(ctx, promptTimeout, errPromptTimeout)
	defer cancel()
	var yes bool
	var err error
	desktop, wouldInterrupt := a.wouldInterrupt(ctx, o)
	mayAsk := true
	if wouldInterrupt {
		mayAsk = desktop.AwaitClick(ctx, o.PID, "A request needs your confirmation", question+"\nClick to answer.")
	}
	if mayAsk {
		yes, err = a.prompter(o).Confirm(ctx, o.PID, question)
	}
	switch {
	case ctx.Err() != nil:
		return toRefusal(context.Cause(ctx), 0)
	case err != nil && !errors.Is(err, ErrCallerLeft):
		return refuse(NoPrompt, fmt.Sprintf("cannot ask for confirmation: %v\nsee: hwagent doctor", err))
	case !yes || err != nil:
		return refuse(Declined, "the request was not confirmed")
	}
	return nil
}

// warnForwarded notifies the user of a forwarded signature, and returns the warning for the log.
func (a *Agent) warnForwarded(r *Request, signed signResult) string {
	const warning = "A forwarded request was signed."
	if a.config.Forwarding == Confirm {
		return warning
	}
	risk := ""
	switch {
	case signed.key.Touch != yubikey.Never && signed.key.Touch != yubikey.Unknown:
		// The user sees each use, because the key blinks.
	case signed.key.PIN == yubikey.Never:
		risk = " This key needs no PIN and no touch, so the remote host can sign without you noticing."
	case signed.pinCached:
		risk = " The PIN is cached and this key needs no touch, so the remote host can sign without you noticing."
	}
	full := warning + risk + " For more control, run hwagent with --forwarding confirm or --forwarding deny."
	if a.warned.allow(warningKey{r.Origin.Hop, r.Serial, r.Slot, risk}) {
		a.notifyBriefly(r.Origin.PID, "Your YubiKey was used from another machine", full+"\n"+r.describe())
	}
	return full
}

// warnKeyringForwarded warns about a tsh that runs with ForwardAgent=local. No mode can do more
// than warn, because such a tsh would use the card directly if it were refused.
func (a *Agent) warnKeyringForwarded(r *Request) {
	const warning = "tsh is forwarding your YubiKey to a remote host, which can sign with it for SSH and for TLS. " +
		"No --forwarding mode can stop that. Use -A or ProxyJump instead."
	if r.Origin.trust() != trustMaybeForwarded {
		return
	}
	isNew, withinLimit := a.warned.record(warningKey{path: r.Origin.Hop, risk: warning})
	if !isNew {
		return
	}
	a.config.Logger.Warn("ForwardAgent=local", "caller", r.Origin.Caller(), "warning", warning)
	if withinLimit {
		a.notifyBriefly(r.Origin.PID, "Your YubiKey is forwarded to another machine", warning+"\n"+r.describe())
	}
}

// A warningKey identifies a warning, so that it is not repeated.
type warningKey struct {
	path   string
	serial uint32
	slot   uint8
	risk   string
}

// A warningLimiter remembers which warnings the user has seen, and limits the rate of new ones.
type warningLimiter struct {
	mu    sync.Mutex
	shown map[warningKey]time.Time
}

// allow reports whether a notification should be shown, and if so records it as shown.
func (w *warningLimiter) allow(key warningKey) bool {
	isNew, withinLimit := w.record(key)
	return isNew && withinLimit
}

// record reports whether a warning is new, and whether the rate limit allows another notification.
// It records the warning as shown only if both are true.
func (w *warningLimiter) record(key warningKey) (isNew, withinLimit bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if at, ok := w.shown[key]; ok && time.Since(at) < warnAgainAfter {
		return false, false
	}
	maps.DeleteFunc(w.shown, func(_ warningKey, at time.Time) bool { return time.Since(at) >= warnAgainAfter })
	recent := 0
	for _, at := range w.shown {
		if time.Since(at) < time.Minute {
			recent++
		}
	}
	if recent >= notificationsPerMinute {
		return true, false
	}
	if w.shown == nil {
		w.shown = make(map[warningKey]time.Time)
	}
	w.shown[key] = time.Now()
	return true, true
}
