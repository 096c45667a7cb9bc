package pivagent

import (
	"context"
	"time"

	"hwagent/internal/pin"
	"hwagent/internal/yubikey"
)

// SignsUnattended reports whether a request with this TTL, made in the next few seconds, would
// need neither a PIN prompt nor a touch. It never prompts.
func (a *Agent) SignsUnattended(ctx context.Context, serial uint32, slot uint8, ttl time.Duration) bool {
	const margin = 10 * time.Second
	if _, _, err := a.survey(ctx); err != nil || a.Suspended() {
		return false
	}
	a.wipePINsIfSlept()
	known, ok := a.cards.Recall(serial, yubikey.Slot(slot))
	if !ok || !known.Marked() || known.Key.Touch != yubikey.Never {
		return false
	}
	need := pin.Need{Slot: yubikey.Slot(slot), Policy: known.Key.PIN, TTL: max(0, a.limit(&ttl)-margin)}
	return known.Key.PIN == yubikey.Never || (known.PIN.NeedsNoPerson(need) && known.PIN.Left() > margin)
}
