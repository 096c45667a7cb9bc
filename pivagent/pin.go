package pivagent

import (
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"time"

	"hwagent/cache"
	"hwagent/internal/card"
	"hwagent/internal/pin"
	"hwagent/internal/yubikey"
)

// verifyCached unlocks the card with the cached PIN, or returns errNeedPIN.
func (a *Agent) verifyCached(s *card.Session, j *job) (err error) {
	if j.tries, err = s.Tries(); err != nil {
		return err
	}
	a.noticeSleep() // the job may have waited for a touch since it last did
	if cached, term := s.PIN().Cached(j.need, j.tries); cached != nil {
		defer cached.Destroy()
		err := s.Verify(pin.Entry{PIN: cached.Bytes(), Term: term, Tries: j.tries})
		wrong, ok := errors.AsType[*yubikey.WrongPINError](err)
		if !ok {
			return err
		}
		j.tries = wrong.Tries
		a.config.Logger.Warn("the card rejected the cached PIN, which is now forgotten", "card", j.Serial, "tries_left", j.tries)
	}
	s.LetGo()
	if j.tries == 0 {
		s.PIN().Wipe()
		return errBlocked
	}
	return errNeedPIN
}

// newEntry is a PIN that the person has just typed.
func (a *Agent) newEntry(typed []byte, ttl time.Duration) *pin.Entry {
	a.noticeSleep()
	return &pin.Entry{PIN: typed, Term: cache.Term{Entered: time.Now(), TTL: ttl}}
}

// checkTyped keeps a PIN from the card that cannot, or must not, be right.
func checkTyped(pin []byte) error {
	switch {
	case len(pin) == 0:
		return refuse(Invalid, "the PIN is empty")
	case len(pin) > yubikey.MaxPIN:
		return refuse(Invalid, fmt.Sprintf("the PIN is too long: it has at most %d characters", yubikey.MaxPIN))
	case subtle.ConstantTimeCompare(pin, []byte(yubikey.FactoryPIN)) == 1:
		return errFactory
	}
	return nil
}

// verifyTyped spends a try on a PIN from the person. It is called again for the
// same entry if the card's answer was lost.
func verifyTyped(s *card.Session, e *pin.Entry) error {
	tries, err := s.Tries()
	if err != nil {
		return err
	}
	if s.PIN().KnownWrong(e.PIN, tries) {
		s.LetGo()
		return refuse(WrongPIN, "the card has already rejected this PIN")
	}
	if tries < e.Tries {
		err = &yubikey.WrongPINError{Tries: tries}
		s.PIN().Verified(*e, err)
	} else {
		e.Tries = tries
		err = s.Verify(*e)
	}
	if wrong, ok := errors.AsType[*yubikey.WrongPINError](err); ok {
		s.LetGo()
		if wrong.Tries == 0 {
			return errBlocked
		}
	}
	return err
}

// Unlock enters a PIN for a card, as a prompt would, and returns how long it is
// kept: the longest TTL of the card's logins. Each request still applies its own.
func (a *Agent) Unlock(ctx context.Context, serial uint32, pin []byte) (time.Duration, error) {
	if a.locked.Load() {
		return 0, ErrLocked
	}
	if err := checkTyped(pin); err != nil {
		return 0, err
	}
	a.unlocking.Lock()
	defer a.unlocking.Unlock()
	var ttl time.Duration
	for _, id := range a.Identities(ctx) {
		if id.Serial == serial {
			ttl = max(ttl, id.TTL)
		}
	}
	e := a.newEntry(pin, ttl)
	err := a.cards.Do(ctx, serial, func(s *card.Session) error { return verifyTyped(s, e) })
	if wrong, ok := errors.AsType[*yubikey.WrongPINError](err); ok {
		return 0, refuse(WrongPIN, wrong.Error())
	}
	if err != nil {
		return 0, explain(err, serial)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if p := a.open[serial]; p != nil {
		p.cancel(errTryAgain)
	}
	return ttl, nil
}
