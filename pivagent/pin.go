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

// A pinNeededError means that only the person can unlock the card.
type pinNeededError struct{ tries int }

func (*pinNeededError) Error() string { return "the PIN is needed" }

// firstStep has the PIN's rules decide how a request begins, and readies the card for that.
func firstStep(s *card.Session, need pin.Need) (pin.Step, error) {
	// `tsh login` asks for the PIN itself, and leaves the card unlocked.
	if s.PIN().MayUseForeignUnlock(need) {
		unlocked, err := s.Unlocked()
		if err != nil {
			return 0, err
		}
		if unlocked {
			s.PIN().FoundUnlocked()
		}
	}
	step := s.PIN().First(need)
	if step == pin.Probe {
		return step, s.Logout()
	}
	return step, nil
}

// sendCachedPIN unlocks the card with the cached PIN. It returns a *pinNeededError
// if there is none that may be sent, or the card rejects it.
func (a *Agent) sendCachedPIN(s *card.Session, q question, slot checkedSlot) error {
	tries, err := s.Tries()
	if err != nil {
		return err
	}
	a.wipePINsIfSlept() // the request may have waited for a touch since this was last done
	cached, term := s.PIN().Cached(q.need(slot.Key), tries)
	if cached == nil {
		return needPerson(s, tries)
	}
	defer cached.Destroy()

	err = s.Verify(pin.Entry{PIN: cached.Bytes(), Term: term, Tries: tries})
	if wrong, rejected := errors.AsType[*yubikey.WrongPINError](err); rejected {
		a.config.Logger.Warn("the card rejected the cached PIN, which is now forgotten",
			"card", q.Serial, "tries_left", wrong.Tries)
		return needPerson(s, wrong.Tries)
	}
	return err
}

// needPerson frees the card for the time of a prompt, and says whether one can help.
func needPerson(s *card.Session, tries int) error {
	s.LetGo()
	if tries == 0 {
		s.PIN().Wipe()
		return errBlocked
	}
	return &pinNeededError{tries}
}

// A typedPIN is a PIN from the person, on its way to the card.
type typedPIN struct {
	pin  []byte
	term cache.Term
	// triesWhenSent is the card's counter before the PIN was last sent, or 0 if it
	// has not been. It is sent again if the card's answer gets lost.
	triesWhenSent int
	// triesShown is the counter that the prompt went by, or 0 if the prompt was not ours.
	triesShown int
}

// errNowLastTry keeps a PIN from the card's last try, of which its prompt did not warn.
var errNowLastTry = errors.New("the card has lost tries since the prompt opened")

// justTyped starts a PIN's time.
func (a *Agent) justTyped(pin []byte, ttl time.Duration) *typedPIN {
	a.wipePINsIfSlept() // noticed later, an earlier sleep would wipe this PIN too
	return &typedPIN{pin: pin, term: cache.Term{Entered: time.Now(), TTL: ttl}}
}

// check keeps a PIN from the card that cannot, or must not, be right.
func (t *typedPIN) check(firmware yubikey.Firmware) error {
	if err := firmware.CheckPIN(t.pin); err != nil {
		return refuse(Invalid, err.Error())
	}
	if subtle.ConstantTimeCompare(t.pin, []byte(yubikey.FactoryPIN)) == 1 {
		return errFactory
	}
	return nil
}

// send spends at most one try on the PIN, however often it is called. oneUse is as
// in pin.Entry.
func (t *typedPIN) send(s *card.Session, oneUse bool) error {
	if err := t.check(s.Firmware()); err != nil {
		s.LetGo()
		return err
	}
	tries, err := s.Tries()
	if err != nil {
		return err
	}

	entry := pin.Entry{PIN: t.pin, Term: t.term, Tries: tries, OneUse: oneUse}
	switch {
	case tries < t.triesWhenSent: // the answer was lost, but the counter shows what it was
		entry.Tries = t.triesWhenSent
		err = &yubikey.WrongPINError{Tries: tries}
		s.PIN().NoteAnswer(entry, err)
	case tries == 0:
		return needPerson(s, tries)
	case s.PIN().KnownWrong(t.pin, tries):
		s.LetGo()
		return refuse(WrongPIN, "the card has already rejected this PIN")
	case tries == 1 && t.triesShown == NoTriesShown:
		s.LetGo()
		return refuse(Invalid, "the PIN was not sent, because the card has only one try left\nenter it in a terminal: hwagent unlock")
	case tries == 1 && t.triesShown > 1:
		s.LetGo()
		return errNowLastTry
	default:
		t.triesWhenSent = tries
		err = s.Verify(entry)
	}

	if wrong, rejected := errors.AsType[*yubikey.WrongPINError](err); rejected {
		s.LetGo()
		if wrong.Tries == 0 {
			return errBlocked
		}
	}
	return err
}
