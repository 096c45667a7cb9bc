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

// This file takes a PIN that was typed into a command, and not at the agent's own prompt.

// longestLogin bounds the age of a login's PIN where the cluster allows no caching. tsh waits this long for a browser.
const longestLogin = 3 * time.Minute

// NoTriesShown is CheckPIN's triesShown for a PIN that no user was warned about.
const NoTriesShown = math.MaxInt

// Unlock enters a PIN for a card, as a prompt would, and returns how long it is
// kept: the longest TTL of the card's logins. Each request still applies its own.
// A PIN that is still on its way at WipePINs or Suspend is refused.
func (a *Agent) Unlock(ctx context.Context, serial uint32, pin []byte) (time.Duration, error) {
	return a.unlock(ctx, serial, pin, 0)
}

// UnlockUnattended is Unlock for a PIN that no user was warned about. It never spends the last try.
func (a *Agent) UnlockUnattended(ctx context.Context, serial uint32, pin []byte) (time.Duration, error) {
	return a.unlock(ctx, serial, pin, NoTriesShown)
}

func (a *Agent) unlock(ctx context.Context, serial uint32, pin []byte, triesShown int) (time.Duration, error) {
	typed := a.justTyped(pin, 0) // before any wait, so that every later wipe applies to it
	typed.triesShown = triesShown
	for _, id := range a.Identities(ctx) {
		if id.Serial == serial {
			typed.term.TTL = max(typed.term.TTL, id.TTL)
		}
	}
	err := a.enter(ctx, serial, typed.term.Entered, func(s *card.Session) error { return typed.send(s, false) })
	if err != nil {
		return 0, err
	}
	a.dismissals.clear()
	a.prompts.cancel(serial, errStartOver)
	return typed.term.TTL, nil
}

// CheckPIN has a card accept or reject a PIN that is meant for another program, and keeps
// nothing. The last try is spent only if the person was shown that it is the last.
func (a *Agent) CheckPIN(ctx context.Context, serial uint32, pin []byte, triesShown int) error {
	typed := a.justTyped(pin, 0)
	typed.triesShown = triesShown
	return a.enter(ctx, serial, typed.term.Entered, func(s *card.Session) error {
		defer s.LetGo()
		return typed.send(s, true)
	})
}

// KeepPIN is Unlock for a PIN that was typed age ago, for a login whose TTL is known only now. That
// time runs from when it was typed, and any wipe since applies to it. It never spends the last try.
func (a *Agent) KeepPIN(ctx context.Context, serial uint32, pin []byte, age time.Duration, ttl *time.Duration) error {
	typed := a.justTyped(pin, 0)
	typed.triesShown = NoTriesShown
	entered := typed.term.Entered.Add(-max(0, age))
	kept := a.limit(ttl)
	if age >= cmp.Or(kept, longestLogin) {
		return errTooOld
	}
	if kept > 0 { // else it unlocks the card for a few seconds, as at a prompt
		typed.term = cache.Term{Entered: entered, TTL: kept}
	}
	err := a.enter(ctx, serial, entered, func(s *card.Session) error { return typed.send(s, false) })
	if err == nil {
		a.dismissals.clear()
		a.prompts.cancel(serial, errStartOver)
	}
	return err
}

// enter gives send its turn at the card, unless the PINs have been wiped since its PIN was entered.
func (a *Agent) enter(ctx context.Context, serial uint32, entered time.Time, send func(*card.Session) error) error {
	if a.Suspended() {
		return ErrLocked
	}
	select {
	case a.unlocking <- struct{}{}:
	case <-ctx.Done():
		return explain(ctx.Err(), serial)
	}
	defer func() { <-a.unlocking }()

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
	return explain(err, serial)
}

// checkNotWiped refuses a PIN if the agent was locked, or the machine has slept,
// since it was entered.
func (a *Agent) checkNotWiped(s *card.Session, entered time.Time) error {
	if a.Suspended() {
		return ErrLocked
	}
	a.wipePINsIfSlept()
	if s.PIN().WipedSince(entered) || entered.Before(a.started) { // an earlier agent's exit was a wipe too
		s.LetGo()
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
		s.LetGo()
		tries, err = s.Tries()
		return err
	})
	if err == nil && tries == 0 {
		return 0, errBlocked
	}
	return tries, explain(err, serial)
}
