package pivagent

import (
	"bytes"
	"context"
	"sync"

	"hwagent/internal/card"
	"hwagent/internal/yubikey"
)

// Before each real request, tsh sends a warm-up: a constant digest, whose signature it
// throws away. It only wants the person to have been asked by then. After the warm-up it
// spends a network round trip or two, in which the card can be got ready.
//
// Where no touch is needed, one signature serves all of a slot's warm-ups. It is given again
// in two places: by recallWarmUp without the card, and by replayWarmUp in a turn at the card.

func (r *Request) isWarmUp() bool { return bytes.Equal(r.Digest, make([]byte, 64)) }

// recallWarmUp returns the signature that the card once gave to this warm-up, if the
// request that follows will need nothing of the person. Else it returns nil.
//
// It does not look at the card. It goes by what is remembered of the slot, so it answers
// until the slot is next read, whatever has changed there. That gives no new signature,
// and the request that follows makes every check for itself.
func (a *Agent) recallWarmUp(q question) []byte {
	if !q.isWarmUp() || !q.Origin.standing().isLocal() {
		return nil
	}
	a.wipePINsIfSlept()
	slot, known := a.cards.Recall(q.Serial, q.slot())
	if !known || !slot.Marked() {
		return nil
	}
	needsNoPerson := slot.Key.Touch == yubikey.Never && slot.PIN.NeedsNoPerson(q.need(slot.Key))
	if !needsNoPerson || !slot.Key.Is(q.PublicKey) || !q.verifies(slot.WarmUp) {
		return nil
	}
	return bytes.Clone(slot.WarmUp)
}

// replayWarmUp returns the signature that the card once gave to this warm-up, or nil if
// the card must sign. The request has been through the slot's and the PIN's checks.
func replayWarmUp(s *card.Session, q question, slot checkedSlot) []byte {
	if !q.isWarmUp() || slot.mayNeedTouch() {
		return nil
	}
	if slot.Key.PIN == yubikey.Always || s.PIN().WantsSignature() {
		return nil // only a signature by the card uses up the VERIFY before it
	}
	signature := s.WarmUp(slot.Slot)
	if !q.verifies(signature) {
		return nil
	}
	return signature
}

// keepWarmUp remembers a verified signature, if it is one that may be given again.
func keepWarmUp(s *card.Session, q question, slot checkedSlot, signature []byte) {
	if q.isWarmUp() && !slot.mayNeedTouch() {
		s.KeepWarmUp(slot.Slot, signature)
	}
}

// prepareCard gives a warm-up that is answered already its turn at the card, in the
// background. That opens the card, checks the slot and sends the cached PIN, as for any
// request. It never prompts, and the card is logged out and let go as usual.
func (a *Agent) prepareCard(ctx context.Context, q question) {
	isFirst := a.preparing.add(q.Serial)
	if !isFirst {
		return // or a flood of warm-ups would queue without bound
	}
	background := q
	background.Digest = bytes.Clone(q.Digest) // the caller may reuse its own
	background.WaitForCard = false
	go func() {
		defer a.preparing.remove(q.Serial)
		// Whatever fails here, the next request meets too, and reports.
		_, _ = a.withCard(context.WithoutCancel(ctx), background, a.getReady)
	}()
}

// getReady is prepareCard's turn at the card. A key with PIN policy "always" gets no PIN
// here, since the real request must send it again.
func (a *Agent) getReady(s *card.Session, q question) (answer, error) {
	slot, err := a.checkAgentAndSlot(s, q)
	if err != nil || slot.Key.PIN == yubikey.Always {
		return answer{}, err
	}
	return a.signWithoutPrompt(s, q)
}

// A cardSet is a set of serials, safe for concurrent use. The zero value is empty.
type cardSet struct {
	mu      sync.Mutex
	serials map[uint32]bool
}

// add reports whether serial is new to the set.
func (c *cardSet) add(serial uint32) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.serials == nil {
		c.serials = make(map[uint32]bool)
	}
	isNew := !c.serials[serial]
	c.serials[serial] = true
	return isNew
}

func (c *cardSet) remove(serial uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.serials, serial)
}
