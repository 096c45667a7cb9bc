package pivagent

import (
	"cmp"
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"time"

	"hwagent/cache"
	"hwagent/internal/card"
	"hwagent/internal/yubikey"
)

// grace is how long a card stays unlocked after a PIN that is not cached, so
// that one tsh command costs one prompt.
const grace = 5 * time.Second

// A pinState is what the agent knows about one card's PIN. Agent.mu guards it.
type pinState struct {
	unlock cache.Term // for which the card's unlocked state may serve
	wipes  uint64     // how often the PIN was forgotten
	tries  int        // left after the last wrong PIN
	open   *prompt    // the prompt on the screen
	last   *prompt    // the one that ended last
}

// state is called with mu held.
func (a *Agent) state(serial uint32) *pinState {
	if a.states[serial] == nil {
		a.states[serial] = new(pinState)
	}
	return a.states[serial]
}

// An entry is a PIN on its way to the card.
type entry struct {
	pin   []byte
	term  cache.Term
	wipes uint64 // at the time; a wipe since then applies to this PIN too
}

func (a *Agent) newEntry(serial uint32, pin []byte, ttl time.Duration) entry {
	a.mu.Lock()
	defer a.mu.Unlock()
	return entry{pin, cache.Term{Entered: time.Now(), TTL: ttl}, a.state(serial).wipes}
}

func (a *Agent) forget(serial uint32) {
	a.mu.Lock()
	defer a.mu.Unlock()
	s := a.state(serial)
	s.wipes++
	s.unlock = cache.Term{}
	a.pins.Forget(serial)
	a.rejected.Forget(serial)
}

// unlockServes reports whether the job may rely on the card being unlocked.
func (a *Agent) unlockServes(j *job) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.state(j.Serial).unlock.Covers(cmp.Or(j.ttl, grace))
}

// verify is the only place where a try is spent. After any failure the cached
// PIN is dropped, before the next job can have the card.
func (a *Agent) verify(s *card.Session, serial uint32, e entry, typed bool) error {
	err := s.Verify(e.pin)
	if err != nil {
		a.forget(serial)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	state := a.state(serial)
	a.rejected.Forget(serial)
	if wrong, ok := errors.AsType[*yubikey.WrongPINError](err); ok {
		state.tries = wrong.Tries
		a.rejected.Put(serial, e.pin, cache.Term{Entered: time.Now(), TTL: MaxTTL})
	}
	if err == nil && state.wipes == e.wipes {
		state.unlock = cache.Term{Entered: e.term.Entered, TTL: cmp.Or(e.term.TTL, grace)}
		if typed {
			a.pins.Put(serial, e.pin, e.term)
		}
	}
	return err
}

// knownWrong reports whether the card has rejected pin, with no change to its
// counter since. A script behind the prompt would else spend every try on it.
func (a *Agent) knownWrong(s *card.Session, serial uint32, pin []byte) bool {
	a.mu.Lock()
	then := a.state(serial).tries
	last, _ := a.rejected.Get(serial, MaxTTL)
	a.mu.Unlock()
	if last == nil {
		return false
	}
	defer last.Destroy()
	if !last.EqualTo(pin) {
		return false
	}
	now, err := s.Tries()
	return err != nil || now == then
}

// verifyCached unlocks the card with the cached PIN, or returns errNeedPIN.
func (a *Agent) verifyCached(s *card.Session, j *job) error {
	a.mu.Lock()
	wipes := a.state(j.Serial).wipes
	pin, term := a.pins.Get(j.Serial, j.maxAge)
	a.mu.Unlock()
	if pin != nil {
		defer pin.Destroy()
	}
	var err error
	if j.tries, err = s.Tries(); err != nil {
		return err
	}
	if pin != nil && j.tries > 1 {
		err := a.verify(s, j.Serial, entry{pin.Bytes(), term, wipes}, false)
		wrong, ok := errors.AsType[*yubikey.WrongPINError](err)
		if !ok {
			return err
		}
		j.tries = wrong.Tries
		a.config.Logger.Warn("the card rejected the cached PIN, which is now forgotten", "card", j.Serial, "tries_left", j.tries)
	}
	s.LetGo()
	if j.tries == 0 {
		a.forget(j.Serial)
		return errBlocked
	}
	return errNeedPIN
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

// verifyTyped spends a try on a PIN from the person. With a TTL of 0, the card
// then stays unlocked for the grace time, if that can serve key.
func (a *Agent) verifyTyped(s *card.Session, serial uint32, e entry, key yubikey.Key) error {
	if a.knownWrong(s, serial, e.pin) {
		s.LetGo()
		return refuse(WrongPIN, "the card has already rejected this PIN")
	}
	err := a.verify(s, serial, e, true)
	if err == nil && e.term.TTL == 0 && key.PIN != yubikey.Always {
		s.KeepUnlocked(cache.Term{Entered: e.term.Entered, TTL: grace}.Left())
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
	err := a.cards.Do(ctx, serial, func(s *card.Session) error {
		return a.verifyTyped(s, serial, a.newEntry(serial, pin, ttl), yubikey.Key{})
	})
	if wrong, ok := errors.AsType[*yubikey.WrongPINError](err); ok {
		return 0, refuse(WrongPIN, wrong.Error())
	}
	if err != nil {
		return 0, explain(err, serial)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if p := a.state(serial).open; p != nil {
		p.cancel(errTryAgain)
	}
	return ttl, nil
}
