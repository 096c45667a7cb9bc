package pivagent

import (
	"cmp"
	"context"
	"errors"
	"math"
	"time"

	"hwagent/cache"
	"hwagent/internal/card"
	"hwagent/internal/yubikey"
)

// This file handles PINs that were typed into a command, and not at the agent's own prompt.

// maxLoginDuration bounds the age of a login's PIN if the cluster allows no caching. It is how long
// tsh waits for a browser.
const maxLoginDuration = 3 * time.Minute

// NoTriesShown is the value of CheckPIN's triesShown when the user was not warned about the
// remaining tries.
const NoTriesShown = math.MaxInt

// Unlock sends a PIN to a card, as a prompt would, and returns how long the PIN is cached. That is
// the longest TTL of the card's logins, but each request still applies its own. If WipePINs or
// Suspend is called before Unlock has finished, the PIN is refused.
func (a *Agent) Unlock(ctx context.Context, serial uint32, pin []byte) (time.Duration, error) {
	return a.unlock(ctx, serial, pin, 0)
}

// UnlockUnattended is like Unlock, for a user who was not warned about the remaining tries. It
// never spends the last try.
func (a *Agent) UnlockUnattended(ctx context.Context, serial uint32, pin []byte) (time.Duration, error) {
	return a.unlock(ctx, serial, pin, NoTriesShown)
}

func (a *Agent) unlock(ctx context.Context, serial uint32, pin []byte, triesShown int) (time.Duration, error) {
	typed := a.newTypedPIN(pin, 0) // This comes before any wait, so that every later wipe applies to the PIN.
	typed.triesShown = triesShown
	for _, id := range a.Identities(ctx) {
		if id.Serial == serial {
			typed.term.TTL = max(typed.term.TTL, id.TTL)
		}
	}
	err := a.sendUnlessWiped(ctx, serial, typed.term.Entered, func(s *card.Session) error { return typed.send(s, false) })
	if err != nil {
		return 0, err
	}
	a.dismissals.clear()
	a.prompts.cancel(serial, errRetry)
	return typed.term.TTL, nil
}

// CheckPIN verifies a PIN that is meant for another program, and does not cache it. It spends the
// last try only if the user was shown that it is the last.
func (a *Agent) CheckPIN(ctx context.Context, serial uint32, pin []byte, triesShown int) error {
	typed := a.newTypedPIN(pin, 0)
	typed.triesShown = triesShown
	return a.sendUnlessWiped(ctx, serial, typed.term.Entered, func(s *card.Session) error {
		defer s.ReleaseSoon()
		return typed.send(s, true)
	})
}

// KeepPIN is like Unlock, for a PIN that was typed age ago during a login whose TTL is known only
// now. The TTL runs from when the PIN was typed, and any wipe since then applies to it. KeepPIN
// never spends the last try.
func (a *Agent) KeepPIN(ctx context.Context, serial uint32, pin []byte, age time.Duration, ttl *time.Duration) error {
	typed := a.newTypedPIN(pin, 0)
	typed.triesShown = NoTriesShown
	entered := typed.term.Entered.Add(-max(0, age))
	kept := a.effectiveTTL(ttl)
	if age >= cmp.Or(kept, maxLoginDuration) {
		return errPINTooOld
	}
	if kept > 0 { // With a TTL of 0, the PIN unlocks the card for a few seconds, as at a prompt.
		typed.term = cache.Term{Entered: entered, TTL: kept}
	}
	err := a.sendUnlessWiped(ctx, serial, entered, func(s *card.Session) error { return typed.send(s, false) })
	if err == nil {
		a.dismissals.clear()
		a.prompts.cancel(serial, errRetry)
	}
	return err
}

// sendUnlessWiped queues for the card and runs send, unless the PINs have been wiped since the time
// entered.
func (a *Agent) sendUnlessWiped(ctx context.Context, serial uint32, entered time.Time, send func(*card.Session) error) error {
	if a.Suspended() {
		return ErrLocked
	}
	select {
	case a.unlockSemaphore <- struct{}{}:
	case <-ctx.Done():
		return toRefusal(ctx.Err(), serial)
	}
	defer func() { <-a.unlockSemaphore }()

	err := a.cards.Do(ctx, serial, func(s *card.Session) error {
		if err := a.checkNotWiped(s, entered); err != nil {
			return err
		}
		defer a.wakeSleepWatch()
		if err := send(s); err != nil {
			return err
		}
		return a.checkNotWiped(s, entered)
	})
	if wrong, rejected := errors.AsType[*yubikey.WrongPINError](err); rejected {
		return refuse(WrongPIN, wrong.Error())
	}
	if errors.Is(err, errNowLastTry) {
		return refuse(Invalid, err.Error())
	}
	return toRefusal(err, serial)
}

// checkNotWiped refuses a PIN if the agent was locked, or the machine has slept,
// since it was entered.
func (a *Agent) checkNotWiped(s *card.Session, entered time.Time) error {
	if a.Suspended() {
		return ErrLocked
	}
	a.wipePINsIfSlept()
	if s.PIN().WipedSince(entered) || entered.Before(a.started) { // An earlier agent's exit counts as a wipe.
		s.ReleaseSoon()
		return errWiped
	}
	return nil
}

// Tries returns how many wrong PINs it takes to block a card. It spends none.
func (a *Agent) Tries(ctx context.Context, serial uint32) (tries int, err error) {
	if a.Suspended() {
		return 0, ErrLocked
	}
	err = a.cards.Do(ctx, serial, func(s *card.Session) (err error) {
		s.ReleaseSoon()
		tries, err = s.Tries()
		return err
	})
	if err == nil && tries == 0 {
		return 0, errBlocked
	}
	return tries, toRefusal(err, serial)
}
