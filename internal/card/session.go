package card

import (
	"crypto"
	"errors"
	"time"

	"hwagent/internal/pin"
	"hwagent/internal/yubikey"
)

// A Session is one uninterrupted connection to a card. A job may use it only until the job returns.
type Session struct {
	owner  *owner
	device Device
	slots  map[yubikey.Slot]Contents // read during this session, so no other program can have changed them
	linger time.Duration             // how long the card is held after the last job
	failed error                     // not nil once the connection is broken
}

// recordIfBroken returns err. If err means that the connection is broken, it marks the session as
// failed.
func (s *Session) recordIfBroken(err error) error {
	if isConnectionBroken(err) {
		s.failed = err
	}
	return err
}

// Slot returns the contents of one of yubikey.Slots. The certificate is always read during this
// session. The key is assumed to be unchanged as long as the certificate is.
func (s *Session) Slot(slot yubikey.Slot) Contents {
	if c, ok := s.slots[slot]; ok {
		return c
	}
	return s.readSlot(slot, s.owner.cachedKey)
}

// Reread is like Slot, but also reads the key during this session.
func (s *Session) Reread(slot yubikey.Slot) Contents {
	if c, ok := s.slots[slot]; ok && !c.keyFromCache {
		return c
	}
	return s.readSlot(slot, nil)
}

func (s *Session) readSlot(slot yubikey.Slot, cachedKey func(Contents) (yubikey.Key, bool)) Contents {
	c := readSlot(s.device, slot, cachedKey)
	err := s.recordIfBroken(c.Err)
	if !isConnectionBroken(err) {
		s.slots[slot] = c
		s.owner.cacheSlot(c)
	}
	return c
}

// readSlot reads a slot's certificate and key. It skips reading the key if cachedKey is not nil and
// has it. It reads the key even if the certificate does not parse, so that a user who is about to
// overwrite the key is told about it.
func readSlot(d Device, slot yubikey.Slot, cachedKey func(Contents) (yubikey.Key, bool)) Contents {
	c := Contents{Slot: slot}
	c.Certificate, c.Err = d.Certificate(slot)
	if isConnectionBroken(c.Err) {
		return c
	}
	if cachedKey != nil {
		c.Key, c.keyFromCache = cachedKey(c)
	}
	if !c.keyFromCache {
		var err error
		c.Key, err = d.Key(slot)
		if err != nil {
			c.Err = err
		}
	}
	return c
}

// Firmware returns the card's version.
func (s *Session) Firmware() yubikey.Firmware { return s.device.Firmware() }

// Tries returns how many wrong PINs it takes to block the card.
func (s *Session) Tries() (int, error) {
	// Before firmware 5.3, only a locked card reports its tries. But a report does not prove that
	// the card is locked, so a card that the agent unlocked is logged out explicitly.
	if !s.Firmware().HasMetadata() && s.needsLogout() {
		if err := s.Logout(); err != nil {
			return 0, err
		}
	}
	tries, err := s.device.Tries()
	if err == nil {
		s.PIN().RecordTries(tries)
	}
	return tries, s.recordIfBroken(err)
}

func (s *Session) needsLogout() bool {
	_, needed := s.PIN().LogoutDelay()
	return needed
}

// peekTries is like Tries, but never logs the card out. It returns nil if it cannot find out.
func (s *Session) peekTries() *int {
	if !s.Firmware().HasMetadata() {
		if s.needsLogout() {
			return nil
		}
		if verified, err := s.Unlocked(); verified || err != nil {
			return nil
		}
	}
	if tries, err := s.Tries(); err == nil {
		return &tries
	}
	return nil
}

// Unlocked reports whether the card says that it is unlocked, whoever entered the PIN.
func (s *Session) Unlocked() (bool, error) {
	verified, err := s.device.Verified()
	return verified, s.recordIfBroken(err)
}

// PIN returns the store for the card's PIN.
func (s *Session) PIN() *pin.Store { return &s.owner.pin }

// Verify sends a PIN to the card. It is the only place where the agent spends a try. The PIN store
// gets the result before the next job can use the card.
func (s *Session) Verify(attempt pin.Attempt) error {
	err := s.device.Verify(attempt.PIN)
	s.PIN().RecordVerify(attempt, err)
	return s.recordIfBroken(err)
}

// Logout clears the verified PIN, whoever entered it.
func (s *Session) Logout() error {
	err := s.device.Logout()
	if err == nil {
		s.PIN().LoggedOut()
	}
	return s.recordIfBroken(err)
}

// Sign signs with the key in c, which may take a touch.
func (s *Session) Sign(c Contents, public crypto.PublicKey, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	if c.Key.Touch != yubikey.Never {
		s.owner.setAwaitingTouch(true)
		defer s.owner.setAwaitingTouch(false)
	}
	signature, err := s.device.Sign(c.Slot, public, digest, opts)
	return signature, s.recordIfBroken(err)
}

// WarmUp returns the signature that CacheWarmUp last stored for a slot.
func (s *Session) WarmUp(slot yubikey.Slot) []byte {
	s.owner.mu.Lock()
	defer s.owner.mu.Unlock()
	return s.owner.warmUps[slot]
}

// CacheWarmUp stores a slot's signature of tsh's warm-up, until the card is removed.
func (s *Session) CacheWarmUp(slot yubikey.Slot, signature []byte) {
	s.owner.mu.Lock()
	defer s.owner.mu.Unlock()
	s.owner.warmUps[slot] = signature
}

// ReleaseSoon releases the card as soon as the jobs that are already queued are done.
func (s *Session) ReleaseSoon() { s.linger = 0 }

// isCardLost reports whether err means that the card was removed, or may have been.
func isCardLost(err error) bool {
	return errors.Is(err, yubikey.ErrRemoved) || errors.Is(err, yubikey.ErrNoService)
}

// isConnectionBroken reports whether err ends the connection to the card.
func isConnectionBroken(err error) bool {
	return isCardLost(err) || errors.Is(err, yubikey.ErrInterrupted)
}

// Passing reports whether err is temporary, so that a retry may succeed.
func Passing(err error) bool {
	return errors.Is(err, yubikey.ErrBusy) || errors.Is(err, yubikey.ErrInterrupted)
}

// Read returns what a slot of an open card holds now.
func Read(d Device, slot yubikey.Slot) Contents { return readSlot(d, slot, nil) }
