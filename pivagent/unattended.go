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
	if _, _, err := a.cardsAndLogins(ctx); err != nil || a.Suspended() {
		return false
	}
	a.wipePINsIfSlept()
	cached, ok := a.cards.CachedSlot(serial, yubikey.Slot(slot))
	if !ok || !cached.Marked() || cached.Key.Touch != yubikey.Never {
		return false
	}
	pinReq := pin.Request{Slot: yubikey.Slot(slot), Policy: cached.Key.PIN, TTL: max(0, a.effectiveTTL(&ttl)-margin)}
	return cached.Key.PIN == yubikey.Never || (cached.PIN.NeedsNoPrompt(pinReq) && cached.PIN.TimeLeft() > margin)
}
