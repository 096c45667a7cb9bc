package pivagent

import (
	"bytes"
	"context"
	"sync"

	"hwagent/internal/card"
	"hwagent/internal/yubikey"
)

// Before each real request, tsh sends a warm-up request: a constant digest, whose signature it
// throws away. Its only purpose is to get any prompt out of the way. After the warm-up, tsh spends
// a network round trip or two, during which the agent can prepare the card.
//
// If the key needs no touch, one signature serves all of a slot's warm-ups. It is reused in two
// places: by warmUpWithoutCard, and by warmUpInSession while the card is held.

func (r *Request) isWarmUp() bool { return bytes.Equal(r.Digest, make([]byte, 64)) }

// warmUpWithoutCard returns the cached signature for a warm-up, if the request that follows will
// need neither a prompt nor a touch. Otherwise it returns nil.
//
// It does not access the card. It relies on the cached slot contents, so it keeps answering until
// the slot is next read, even if the slot has changed. That is safe because it makes no new
// signature, and the request that follows makes every check for itself.
func (a *Agent) warmUpWithoutCard(req validRequest) []byte {
	if !req.isWarmUp() || !req.Origin.trust().isLocal() {
		return nil
	}
	a.wipePINsIfSlept()
	slot, known := a.cards.CachedSlot(req.Serial, req.slot())
	if !known || !slot.Marked() {
		return nil
	}
	needsNoUser := slot.Key.Touch == yubikey.Never && slot.PIN.NeedsNoPrompt(req.pinRequest(slot.Key))
	if !needsNoUser || !slot.Key.Is(req.PublicKey) || !req.verifies(slot.WarmUp) {
		return nil
	}
	return bytes.Clone(slot.WarmUp)
}

// warmUpInSession returns the cached signature for a warm-up, or nil if the card must sign. The
// request has already passed the slot and PIN checks.
func warmUpInSession(s *card.Session, req validRequest, slot checkedSlot) []byte {
	if !req.isWarmUp() || slot.mayNeedTouch() {
		return nil
	}
	if slot.Key.PIN == yubikey.Always || s.PIN().NeedsSignature() {
		return nil // Only a real signature uses up the preceding VERIFY.
	}
	signature := s.WarmUp(slot.Slot)
	if !req.verifies(signature) {
		return nil
	}
	return signature
}

// cacheWarmUp caches a verified signature if it is for a warm-up and may be reused.
func cacheWarmUp(s *card.Session, req validRequest, slot checkedSlot, signature []byte) {
	if req.isWarmUp() && !slot.mayNeedTouch() {
		s.CacheWarmUp(slot.Slot, signature)
	}
}

// prepareCard runs an already answered warm-up on the card, in the background. That opens the card,
// checks the slot and sends the cached PIN, as for any request. It never prompts, and the card is
// logged out and released as usual.
func (a *Agent) prepareCard(ctx context.Context, req validRequest) {
	isFirst := a.preparing.add(req.Serial)
	if !isFirst {
		return // Otherwise a flood of warm-ups would queue without bound.
	}
	background := req
	background.Digest = bytes.Clone(req.Digest) // The caller may reuse its slice.
	background.WaitForCard = false
	go func() {
		defer a.preparing.remove(req.Serial)
		// If this fails, the next request gets the same error and reports it.
		_, _ = a.withCard(context.WithoutCancel(ctx), background, a.prepareSession)
	}()
}

// prepareSession is prepareCard's work while the card is held. It sends no PIN for a key with PIN
// policy "always", because the real request must send it again.
func (a *Agent) prepareSession(s *card.Session, req validRequest) (signResult, error) {
	slot, err := a.checkAgentAndSlot(s, req)
	if err != nil || slot.Key.PIN == yubikey.Always {
		return signResult{}, err
	}
	return a.signWithoutPrompt(s, req)
}

// A serialSet is a set of serials, safe for concurrent use. The zero value is empty.
type serialSet struct {
	mu      sync.Mutex
	serials map[uint32]bool
}

// add reports whether serial is new to the set.
func (c *serialSet) add(serial uint32) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.serials == nil {
		c.serials = make(map[uint32]bool)
	}
	isNew := !c.serials[serial]
	c.serials[serial] = true
	return isNew
}

func (c *serialSet) remove(serial uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.serials, serial)
}
