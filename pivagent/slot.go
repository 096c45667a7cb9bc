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

// A checkedSlot is marked for Teleport and holds the requested key. Only checkSlot
// makes one, and nothing signs without one. It is good for one turn at the card.
type checkedSlot struct{ card.Contents }

// mayNeedTouch is also true where the card does not tell the key's policy.
func (c checkedSlot) mayNeedTouch() bool { return c.Key.Touch != yubikey.Never }

// checkAgentAndSlot begins each of a request's turns at the card. While the request
// queued, the agent may have been locked or the machine may have slept.
func (a *Agent) checkAgentAndSlot(s *card.Session, q question) (checkedSlot, error) {
	if a.Suspended() {
		return checkedSlot{}, ErrLocked
	}
	a.wipePINsIfSlept()
	return a.checkSlot(s, &q.Request)
}

// checkSlot refuses unless the slot is marked and holds the requested key. The marker
// is one that was read from the card since any other program could last have changed it.
func (a *Agent) checkSlot(s *card.Session, r *Request) (checkedSlot, error) {
	c := s.Slot(r.slot())
	if c.Err == nil && c.Marked() && !a.holds(r.Serial, c, r.PublicKey) {
		c = s.Reread(r.slot()) // what we remember of the key may be out of date
	}

	where := fmt.Sprintf("slot %s of YubiKey %d", r.slot(), r.Serial)
	switch {
	case c.Err != nil:
		return checkedSlot{}, fmt.Errorf("%s: %w", where, c.Err)
	case !c.Marked():
		mark := fmt.Sprintf("hwagent setup --mark-only --slot %s --serial %d", r.slot(), r.Serial)
		return checkedSlot{}, refuse(NotMarked, where+" is not marked for Teleport (no certificate with O=teleport)\n"+
			"if its key is meant for Teleport, run: "+mark)
	case !a.holds(r.Serial, c, r.PublicKey):
		return checkedSlot{}, refuse(WrongKey, where+" does not hold the requested public key\n"+
			"log in again: tsh logout"+system.Then+"tsh login")
	case c.Key.PIN == yubikey.Fingerprint:
		return checkedSlot{}, refuse(Failed, where+" wants a fingerprint, which hwagent does not support")
	}
	return checkedSlot{c}, nil
}

// holds reports whether public is the key in a slot, as far as can be known.
func (a *Agent) holds(serial uint32, c card.Contents, public crypto.PublicKey) bool {
	if !c.Key.Untold {
		return c.Key.Is(public)
	}
	// The card does not tell its key, so the logins that name the slot must. With
	// none of those either, the check of the signature is the only one.
	logins, _ := a.logins.Logins()
	keys := exposedKeys(serial, c, logins)
	return len(keys) == 0 || slices.ContainsFunc(keys, func(k ssh.PublicKey) bool {
		plain, ok := k.(ssh.CryptoPublicKey)
		return ok && yubikey.Key{Public: plain.CryptoPublicKey()}.Is(public)
	})
}
