// Package opencard finds and opens cards for short-lived commands, such as `hwagent setup`. It works
// whether or not the agent is running.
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

// A Card is a card that Scan has found. It is only open during Use, or after Open.
type Card struct{ card.Card }

// Scan reads every card that is plugged in. It waits up to timeout for cards that another program, such as the
// agent, is using.
func Scan(ctx context.Context, timeout time.Duration) ([]Card, error) {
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
		if !slices.ContainsFunc(cards, Card.Unsettled) || time.Since(start) >= timeout {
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
			match = c
			serials = append(serials, c.Serial)
		case errors.Is(c.Err, yubikey.ErrBusy) && serial == 0:
			return Card{}, c.Err // The busy card might be the one that the user means.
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

// MultipleCardsError returns the error that asks the user to choose one of several cards.
func MultipleCardsError(serials []uint32) error {
	list := strings.Trim(fmt.Sprint(serials), "[]")
	return fmt.Errorf("several YubiKeys are plugged in: %s\nchoose one with --serial", list)
}

// Open connects to the card, without waiting for other programs.
func (c Card) Open() (*yubikey.YubiKey, error) { return yubikey.Open(c.Reader, c.Serial, c.Firmware) }

// Use opens the card, calls fn, and closes the card. It waits if the card is busy. It does not log the card
// out, so a PIN that fn has verified stays verified.
func (c Card) Use(ctx context.Context, fn func(*yubikey.YubiKey) error) error {
	y, err := c.Open()
	start := time.Now()
	for card.Passing(err) && time.Since(start) < card.BusyWait {
		if err := clock.Sleep(ctx, card.BusyRetry); err != nil {
			return err
		}
		y, err = c.Open()
	}
	if err != nil {
		return err
	}
	defer y.Close()
	if y.Serial() != c.Serial {
		return yubikey.ErrAbsent
	}
	return fn(y)
}

// Tries returns how many wrong PINs it takes to block the card, or ErrBlocked.
func (c Card) Tries(ctx context.Context) (tries int, err error) {
	err = c.Use(ctx, func(y *yubikey.YubiKey) error {
		tries, err = y.Tries()
		if err == nil && tries == 0 {
			return yubikey.ErrBlocked
		}
		return err
	})
	return tries, err
}

// A UI shows messages and prompts to the user.
type UI interface {
	Say(line string)
	Secret(prompt string) (*memguard.LockedBuffer, error)
}

// AskPIN prompts for a PIN, and checks its format without sending it to the card. If the format is wrong, it
// says why and prompts again, up to three times in all. The caller must destroy the PIN.
func (c Card) AskPIN(ui UI, tries int) (*memguard.LockedBuffer, error) {
	for attempt := 1; ; attempt++ {
		pin, err := ui.Secret(yubikey.PINPrompt(c.Serial, tries))
		if err != nil {
			return nil, err
		}
		err = c.Firmware.CheckPIN(pin.Bytes())
		if err == nil {
			return pin, nil
		}
		pin.Destroy()
		if attempt == 3 {
			return nil, err
		}
		ui.Say(fmt.Sprintf("This did not count as a PIN attempt: %v.", err))
	}
}
