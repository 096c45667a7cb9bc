package pivagent

import (
	"crypto"
	"fmt"
	"slices"

	"golang.org/x/crypto/ssh"

	"hwagent/internal/card"
	"hwagent/internal/platform/system"
	"hwagent/internal/yubikey"
)

// A checkedSlot is a slot that is marked for Teleport and holds the requested key. Only checkSlot
// makes one, and nothing signs without one. It is valid only within the card job that checked it.
type checkedSlot struct{ card.Contents }

// mayNeedTouch reports whether the key needs a touch, or the card does not report its touch policy.
func (c checkedSlot) mayNeedTouch() bool { return c.Key.Touch != yubikey.Never }

// checkAgentAndSlot is the first step of each card job for a request. It checks the agent again
// because, while the request queued, the agent may have been locked or the machine may have slept.
func (a *Agent) checkAgentAndSlot(s *card.Session, req validRequest) (checkedSlot, error) {
	if a.Suspended() {
		return checkedSlot{}, ErrLocked
	}
	a.wipePINsIfSlept()
	return a.checkSlot(s, &req.Request)
}

// checkSlot refuses the request unless the slot is marked and holds the requested key. The marker
// certificate was read during this session, so no other program can have changed it since.
func (a *Agent) checkSlot(s *card.Session, r *Request) (checkedSlot, error) {
	c := s.Slot(r.slot())
	if c.Err == nil && c.Marked() && !a.slotHoldsKey(r.Serial, c, r.PublicKey) {
		c = s.Reread(r.slot()) // The cached key may be out of date.
	}

	where := fmt.Sprintf("slot %s of YubiKey %d", r.slot(), r.Serial)
	switch {
	case c.Err != nil:
		return checkedSlot{}, fmt.Errorf("%s: %w", where, c.Err)
	case !c.Marked():
		mark := fmt.Sprintf("hwagent setup --mark-only --slot %s --serial %d", r.slot(), r.Serial)
		return checkedSlot{}, refuse(NotMarked, where+" is not marked for Teleport (no certificate with O=teleport)\n"+
			"if its key is meant for Teleport, run: "+mark)
	case !a.slotHoldsKey(r.Serial, c, r.PublicKey):
		return checkedSlot{}, refuse(WrongKey, where+" does not hold the requested public key\n"+
			"log in again: tsh logout"+system.Then+"tsh login")
	case c.Key.PIN == yubikey.Fingerprint:
		return checkedSlot{}, refuse(Failed, where+" requires a fingerprint, which hwagent does not support")
	}
	return checkedSlot{c}, nil
}

// slotHoldsKey reports whether public is the key in a slot, as far as that can be known.
func (a *Agent) slotHoldsKey(serial uint32, c card.Contents, public crypto.PublicKey) bool {
	if !c.Key.Untold {
		return c.Key.Is(public)
	}
	// The card does not report its key, so use the logins that name the slot. If there are none,
	// verifying the signature is the only check.
	logins, _ := a.logins.Logins()
	keys := exposedKeys(serial, c, logins)
	return len(keys) == 0 || slices.ContainsFunc(keys, func(k ssh.PublicKey) bool {
		plain, ok := k.(ssh.CryptoPublicKey)
		return ok && yubikey.Key{Public: plain.CryptoPublicKey()}.Is(public)
	})
}
