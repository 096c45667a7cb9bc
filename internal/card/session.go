package card

import (
	"crypto"
	"errors"
	"time"

	"hwagent/internal/pin"
	"hwagent/internal/yubikey"
)

// A Session is one unbroken hold on a card. A job may use it until it returns.
type Session struct {
	owner  *owner
	device Device
	slots  map[yubikey.Slot]Contents // read during this hold, when nobody else could change them
	linger time.Duration
	failed error // the connection is of no further use
}

// noteIfBroken returns err, and ends the session if the connection is of no more use.
func (s *Session) noteIfBroken(err error) error {
	if broken(err) {
		s.failed = err
	}
	return err
}

// Slot returns what one of Slots holds. Its certificate was read during this
// hold. Its key is taken to be the same for as long as the certificate is.
func (s *Session) Slot(slot yubikey.Slot) Contents {
	if c, ok := s.slots[slot]; ok {
		return c
	}
	return s.read(slot, s.owner.recall)
}

// Reread is Slot with the key read during this hold too.
func (s *Session) Reread(slot yubikey.Slot) Contents {
	if c, ok := s.slots[slot]; ok && !c.recalled {
		return c
	}
	return s.read(slot, nil)
}

func (s *Session) read(slot yubikey.Slot, recall func(Contents) (yubikey.Key, bool)) Contents {
	c := read(s.device, slot, recall)
	if err := s.noteIfBroken(c.Err); !broken(err) {
		s.slots[slot] = c
		s.owner.record(c)
	}
	return c
}

// read asks the card for the key unless recall, if any, knows it. A certificate that does
// not parse does not hide the key from a person who is about to overwrite it.
func read(d Device, slot yubikey.Slot, recall func(Contents) (yubikey.Key, bool)) Contents {
	c := Contents{Slot: slot}
	c.Certificate, c.Err = d.Certificate(slot)
	if broken(c.Err) {
		return c
	}
	if recall != nil {
		c.Key, c.recalled = recall(c)
	}
	if !c.recalled {
		var err error
		if c.Key, err = d.Key(slot); err != nil {
			c.Err = err
		}
	}
	return c
}

// Firmware returns the card's version.
func (s *Session) Firmware() yubikey.Firmware { return s.device.Firmware() }

// Tries returns how many wrong PINs it takes to block the card.
func (s *Session) Tries() (int, error) {
	// Before firmware 5.3 only a locked card tells. That a card tells does not show that
	// it is locked, so one that we unlocked gets a logout of its own.
	if !s.Firmware().HasMetadata() && s.needsLogout() {
		if err := s.Logout(); err != nil {
			return 0, err
		}
	}
	tries, err := s.device.Tries()
	if err == nil {
		s.PIN().NoteTries(tries)
	}
	return tries, s.noteIfBroken(err)
}

func (s *Session) needsLogout() bool {
	_, needed := s.PIN().LogoutIn()
	return needed
}

// peekTries is Tries without its logout. It returns nil if it cannot tell.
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
	return verified, s.noteIfBroken(err)
}

// PIN returns the keeper of the card's PIN.
func (s *Session) PIN() *pin.Keeper { return &s.owner.pin }

// Verify is the only place where the agent spends a try. The keeper learns the
// answer before the next job can have the card.
func (s *Session) Verify(e pin.Entry) error {
	err := s.device.Verify(e.PIN)
	s.PIN().NoteAnswer(e, err)
	return s.noteIfBroken(err)
}

// Logout clears the verified PIN, whoever entered it.
func (s *Session) Logout() error {
	err := s.device.Logout()
	if err == nil {
		s.PIN().LoggedOut()
	}
	return s.noteIfBroken(err)
}

// Sign signs with the key in c, which may take a touch.
func (s *Session) Sign(c Contents, public crypto.PublicKey, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	if c.Key.Touch != yubikey.Never {
		s.owner.setTouching(true)
		defer s.owner.setTouching(false)
	}
	signature, err := s.device.Sign(c.Slot, public, digest, opts)
	return signature, s.noteIfBroken(err)
}

// WarmUp returns what KeepWarmUp was last given for a slot.
func (s *Session) WarmUp(slot yubikey.Slot) []byte {
	s.owner.mu.Lock()
	defer s.owner.mu.Unlock()
	return s.owner.warmUps[slot]
}

// KeepWarmUp remembers a slot's signature of tsh's warm-up, until the card is taken out.
func (s *Session) KeepWarmUp(slot yubikey.Slot, signature []byte) {
	s.owner.mu.Lock()
	defer s.owner.mu.Unlock()
	s.owner.warmUps[slot] = signature
}

// LetGo frees the card as soon as the jobs that are already queueing are done.
func (s *Session) LetGo() { s.linger = 0 }

// lost reports whether err means that the card has left, or may have.
func lost(err error) bool {
	return errors.Is(err, yubikey.ErrRemoved) || errors.Is(err, yubikey.ErrNoService)
}

// broken reports whether err ends the connection to the card.
func broken(err error) bool { return lost(err) || errors.Is(err, yubikey.ErrInterrupted) }

// Passing reports whether err is a temporary one, which is worth waiting out.
func Passing(err error) bool {
	return errors.Is(err, yubikey.ErrBusy) || errors.Is(err, yubikey.ErrInterrupted)
}

// Read returns what a slot of an open card holds now.
func Read(d Device, slot yubikey.Slot) Contents { return read(d, slot, nil) }
