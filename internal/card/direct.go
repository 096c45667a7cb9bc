package card

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"hwagent/internal/platform/clock"
)

// This file is for commands that run once, beside the agent or without it.

// Survey reads every card afresh. It waits up to patience for those that another
// program, such as the agent, is using.
func Survey(ctx context.Context, patience time.Duration) ([]Card, error) {
	p := NewPool(System{}, func(uint32) {})
	defer p.Close()
	for start := time.Now(); ; {
		cards, err := p.Cards(ctx)
		for i, c := range cards {
			if c.Err == nil && c.Slots[len(Slots)-1].Slot == 0 { // not read to the end yet
				cards[i].Err = ErrBusy
			}
		}
		if !slices.ContainsFunc(cards, func(c Card) bool { return errors.Is(c.Err, ErrBusy) }) || time.Since(start) >= patience {
			return cards, err
		}
		if err := clock.Sleep(ctx, busyRetry); err != nil {
			return nil, err
		}
	}
}

// Find returns the card with a serial number, or the only card if serial is 0.
func Find(ctx context.Context, serial uint32) (Card, error) {
	cards, err := Survey(ctx, busyWait)
	if err != nil {
		return Card{}, fmt.Errorf("%w\nsee: hwagent doctor", err)
	}
	var serials []uint32
	var match Card
	problem := errors.New("no YubiKey is plugged in")
	if serial != 0 {
		problem = fmt.Errorf("YubiKey %d is not plugged in", serial)
	}
	for _, c := range cards {
		switch {
		case c.Err == nil && (serial == 0 || serial == c.Serial):
			match, serials = c, append(serials, c.Serial)
		case errors.Is(c.Err, ErrBusy) && serial == 0:
			return Card{}, c.Err // it might be the one that is meant
		case c.Err != nil:
			problem = c.Err
		}
	}
	switch len(serials) {
	case 0:
		return Card{}, problem
	case 1:
		return match, nil
	}
	return Card{}, ErrSeveral(serials)
}

// ErrSeveral asks the person to say which card they mean.
func ErrSeveral(serials []uint32) error {
	return fmt.Errorf("several YubiKeys are plugged in: %s\nchoose one with --serial", strings.Trim(fmt.Sprint(serials), "[]"))
}

// Slot returns what was read from one of Slots.
func (c Card) Slot(slot Slot) Contents { return c.Slots[slices.Index(Slots[:], slot)] }

// Use opens the card for one job, and leaves it as the job did.
func (c Card) Use(ctx context.Context, job func(*YubiKey) error) error {
	y, err := Open(c)
	for start := time.Now(); errors.Is(err, ErrBusy) && time.Since(start) < busyWait; y, err = Open(c) {
		if err := clock.Sleep(ctx, busyRetry); err != nil {
			return err
		}
	}
	if err != nil {
		return err
	}
	defer y.Close()
	if y.Serial() != c.Serial {
		return ErrAbsent
	}
	return job(y)
}

// Tries returns how many wrong PINs it takes to block the card, or ErrBlocked.
func (c Card) Tries(ctx context.Context) (tries int, err error) {
	err = c.Use(ctx, func(y *YubiKey) error {
		if tries, err = y.Tries(); err == nil && tries == 0 {
			return ErrBlocked
		}
		return err
	})
	return tries, err
}

// Read returns what a slot holds now.
func (y *YubiKey) Read(slot Slot) Contents { return read(y, slot, nil) }
