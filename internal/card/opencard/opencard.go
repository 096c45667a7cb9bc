// Package opencard finds and opens cards for commands that run once, beside the
// agent or without it.
package opencard

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/awnumar/memguard"

	"hwagent/internal/card"
	"hwagent/internal/platform/clock"
	"hwagent/internal/yubikey"
)

// A Card is one that a Scan found.
type Card struct{ card.Card }

// Scan reads every card afresh. It waits up to patience for those that another
// program, such as the agent, is using.
func Scan(ctx context.Context, patience time.Duration) ([]Card, error) {
	p := card.NewPool(card.System{})
	defer p.Close()
	for start := time.Now(); ; {
		found, err := p.Cards(ctx)
		cards := make([]Card, len(found))
		for i, c := range found {
			cards[i] = Card{c}
			if c.Err == nil && c.Unsettled() {
				cards[i].Err = yubikey.ErrBusy
			}
		}
		if !slices.ContainsFunc(cards, Card.Unsettled) || time.Since(start) >= patience {
			return cards, err
		}
		if err := clock.Sleep(ctx, card.BusyRetry); err != nil {
			return nil, err
		}
	}
}

// Find returns the card with a serial number, or the only card if serial is 0.
func Find(ctx context.Context, serial uint32) (Card, error) {
	cards, err := Scan(ctx, card.BusyWait)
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
		case errors.Is(c.Err, yubikey.ErrBusy) && serial == 0:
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
	return Card{}, MultipleCardsError(serials)
}

// MultipleCardsError asks the person to say which card they mean.
func MultipleCardsError(serials []uint32) error {
	list := strings.Trim(fmt.Sprint(serials), "[]")
	return fmt.Errorf("several YubiKeys are plugged in: %s\nchoose one with --serial", list)
}

// Open connects to the card, without waiting for other programs.
func (c Card) Open() (*yubikey.YubiKey, error) { return yubikey.Open(c.Reader, c.Serial, c.Firmware) }

// Use opens the card for one job, and leaves it as the job did.
func (c Card) Use(ctx context.Context, job func(*yubikey.YubiKey) error) error {
	y, err := c.Open()
	for start := time.Now(); card.Passing(err) && time.Since(start) < card.BusyWait; y, err = c.Open() {
		if err := clock.Sleep(ctx, card.BusyRetry); err != nil {
			return err
		}
	}
	if err != nil {
		return err
	}
	defer y.Close()
	if y.Serial() != c.Serial {
		return yubikey.ErrAbsent
	}
	return job(y)
}

// Tries returns how many wrong PINs it takes to block the card, or ErrBlocked.
func (c Card) Tries(ctx context.Context) (tries int, err error) {
	err = c.Use(ctx, func(y *yubikey.YubiKey) error {
		if tries, err = y.Tries(); err == nil && tries == 0 {
			return yubikey.ErrBlocked
		}
		return err
	})
	return tries, err
}

// A UI is who a command talks to.
type UI interface {
	Say(line string)
	Secret(prompt string) (*memguard.LockedBuffer, error)
}

// AskPIN returns a PIN that can be this card's. After an answer that cannot, it says why
// and asks again, up to three times in all. The caller destroys the PIN.
func (c Card) AskPIN(person UI, tries int) (*memguard.LockedBuffer, error) {
	for round := 1; ; round++ {
		pin, err := person.Secret(yubikey.PINPrompt(c.Serial, tries))
		if err != nil {
			return nil, err
		}
		err = c.Firmware.CheckPIN(pin.Bytes())
		if err == nil {
			return pin, nil
		}
		pin.Destroy()
		if round == 3 {
			return nil, err
		}
		person.Say(fmt.Sprintf("No try was spent: %v.", err))
	}
}
