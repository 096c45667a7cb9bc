package pivagent

import (
	"crypto/subtle"
	"errors"
	"time"

	"hwagent/cache"
	"hwagent/internal/card"
	"hwagent/internal/pin"
	"hwagent/internal/yubikey"
)

// This file has the two places where the agent can spend a PIN try: sendCachedPIN
// and typedPIN.send. Nothing else calls card.Session.Verify. The commands setup and
// check-card spend tries too, but on a connection of their own: see internal/command.

// A pinNeededError means that the user must be asked for the PIN.
type pinNeededError struct{ tries int }

func (*pinNeededError) Error() string { return "the PIN is needed" }

// firstStep asks package pin what a request should try first, and prepares the card for that step.
func firstStep(s *card.Session, pinReq pin.Request) (pin.Step, error) {
	// `tsh login` asks for the PIN itself, and leaves the card unlocked.
	if s.PIN().MayUseExternalUnlock(pinReq) {
		unlocked, err := s.Unlocked()
		if err != nil {
			return 0, err
		}
		if unlocked {
			s.PIN().FoundUnlocked()
		}
	}
	step := s.PIN().FirstStep(pinReq)
	if step == pin.Probe {
		return step, s.Logout()
	}
	return step, nil
}

// sendCachedPIN unlocks the card with the cached PIN. It returns a *pinNeededError if no cached PIN
// may be sent, or if the card rejects it.
func (a *Agent) sendCachedPIN(s *card.Session, req validRequest, slot checkedSlot) error {
	tries, err := s.Tries()
	if err != nil {
		return err
	}
	a.wipePINsIfSlept() // The request may have waited for a touch since the last check.
	cached, term := s.PIN().Cached(req.pinRequest(slot.Key), tries)
	if cached == nil {
		return requirePrompt(s, tries)
	}
	defer cached.Destroy()

	err = s.Verify(pin.Attempt{PIN: cached.Bytes(), Term: term, Tries: tries})
	if wrong, rejected := errors.AsType[*yubikey.WrongPINError](err); rejected {
		a.config.Logger.Warn("the card rejected the cached PIN, which is now forgotten",
			"card", req.Serial, "tries_left", wrong.Tries)
		return requirePrompt(s, wrong.Tries)
	}
	return err
}

// requirePrompt releases the card so that it is free during the prompt, and returns a
// *pinNeededError. If the card has no tries left, it wipes the PIN and returns errBlocked instead.
func requirePrompt(s *card.Session, tries int) error {
	s.ReleaseSoon()
	if tries == 0 {
		s.PIN().Wipe()
		return errBlocked
	}
	return &pinNeededError{tries}
}

// A typedPIN is a PIN that the user has typed, and that is to be sent to the card.
type typedPIN struct {
	pin  []byte
	term cache.Term
	// triesWhenSent is the card's retry counter before the PIN was last sent, or 0 if it has not
	// been sent. The PIN is sent again if the card's response is lost.
	triesWhenSent int
	// triesShown is the number of tries that the prompt was based on, or 0 if the prompt was not
	// the agent's.
	triesShown int
}

// errNowLastTry means that a PIN was not sent, because it would spend the last try and its prompt
// did not warn about that.
var errNowLastTry = errors.New("the number of PIN tries dropped while the prompt was open")

// newTypedPIN returns a typedPIN whose TTL starts now.
func (a *Agent) newTypedPIN(pin []byte, ttl time.Duration) *typedPIN {
	a.wipePINsIfSlept() // If an earlier sleep were detected later, it would wipe this PIN too.
	return &typedPIN{pin: pin, term: cache.Term{Entered: time.Now(), TTL: ttl}}
}

// check refuses input that cannot be a PIN, and the factory PIN, before either reaches the card.
func (t *typedPIN) check(firmware yubikey.Firmware) error {
	if err := firmware.CheckPIN(t.pin); err != nil {
		return refuse(Invalid, err.Error())
	}
	if subtle.ConstantTimeCompare(t.pin, []byte(yubikey.FactoryPIN)) == 1 {
		return errFactoryPIN
	}
	return nil
}

// send sends the PIN to the card. It spends at most one try, however often it is called. See
// pin.Attempt for oneUse.
func (t *typedPIN) send(s *card.Session, oneUse bool) error {
	if err := t.check(s.Firmware()); err != nil {
		s.ReleaseSoon()
		return err
	}
	tries, err := s.Tries()
	if err != nil {
		return err
	}

	attempt := pin.Attempt{PIN: t.pin, Term: t.term, Tries: tries, OneUse: oneUse}
	switch {
	case tries < t.triesWhenSent: // The response was lost, but the counter shows that the PIN was wrong.
		attempt.Tries = t.triesWhenSent
		err = &yubikey.WrongPINError{Tries: tries}
		s.PIN().RecordVerify(attempt, err)
	case tries == 0:
		return requirePrompt(s, tries)
	case s.PIN().IsKnownWrong(t.pin, tries):
		s.ReleaseSoon()
		return refuse(WrongPIN, "the card has already rejected this PIN")
	case tries == 1 && t.triesShown == NoTriesShown:
		s.ReleaseSoon()
		return refuse(Invalid, "the PIN was not sent, because the card has only one try left\n"+
			"enter it in a terminal: hwagent unlock")
	case tries == 1 && t.triesShown > 1:
		s.ReleaseSoon()
		return errNowLastTry
	default:
		t.triesWhenSent = tries
		err = s.Verify(attempt)
	}

	if wrong, rejected := errors.AsType[*yubikey.WrongPINError](err); rejected {
		s.ReleaseSoon()
		if wrong.Tries == 0 {
			return errBlocked
		}
	}
	return err
}
