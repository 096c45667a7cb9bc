// Package cardcheck tries on a real YubiKey what the tests can only simulate. It
// signs random digests, and writes nothing to the card.
package cardcheck

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"time"

	"github.com/awnumar/memguard"

	"hwagent/internal/card"
	"hwagent/internal/card/opencard"
	"hwagent/internal/yubikey"
)

var errLastTry = errors.New("only one PIN try is left\nenter the right PIN first: hwagent unlock")

// A device is an open card.
type device interface {
	card.Device
	Restart() error
	Shared() bool
}

// A step is a part of the check that has the card to itself.
type step func(device) error

type check struct {
	ctx         context.Context
	person      opencard.UI
	card        opencard.Card
	use         func(step) error // opens the card for one step
	slot        card.Contents
	pin         *memguard.LockedBuffer // nil if the key needs none
	pinAccepted bool
	differs     int
	signing     time.Duration // without a wait for a touch
	touched     time.Time     // when a signature last waited for one
}

// Run prints a report, and fails if the card is not as hwagent assumes.
func Run(ctx context.Context, serial uint32, slot yubikey.Slot, version string, person opencard.UI) (err error) {
	c := &check{ctx: ctx, person: person}
	if c.card, err = opencard.Find(ctx, serial); err != nil {
		return err
	}
	c.use = func(s step) error {
		return c.card.Use(ctx, func(y *yubikey.YubiKey) error { return s(y) })
	}
	if c.slot, err = choose(c.card, slot); err != nil {
		return err
	}
	key := c.slot.Key
	if key.PIN != yubikey.Never {
		if c.pin, err = c.askPIN(); err != nil {
			return err
		}
		defer c.pin.Destroy()
	}
	person.Say(fmt.Sprintf("hwagent %s on %s/%s, firmware %s, slot %s: %s, PIN %s, touch %s",
		version, runtime.GOOS, runtime.GOARCH, c.card.Firmware, c.slot.Slot, key.Algorithm(), key.PIN, key.Touch))
	if err := c.runSteps(); err != nil {
		_ = c.card.Use(context.WithoutCancel(ctx), (*yubikey.YubiKey).Restart) // so that it is not left unlocked
		return err
	}
	if c.differs > 0 {
		return fmt.Errorf("%d of hwagent's assumptions do not hold on this card\n"+
			"please report this, with the lines above", c.differs)
	}
	person.Say("In all that was tested, this card behaves as hwagent assumes.")
	return nil
}

func (c *check) askPIN() (*memguard.LockedBuffer, error) {
	tries, err := c.card.Tries(c.ctx)
	if err != nil {
		return nil, err
	}
	if tries == 1 {
		return nil, errLastTry
	}
	return c.card.AskPIN(c.person, tries)
}

func (c *check) runSteps() error {
	for _, s := range []step{c.sharing, c.missedTouch, c.timings, c.logout, c.leaveUnlocked, c.stillUnlocked} {
		if err := c.use(s); err != nil {
			return err
		}
	}
	return c.cachedTouch()
}

// choose returns the wanted slot or, for 0, the marked one with the strictest policy.
func choose(c opencard.Card, want yubikey.Slot) (best card.Contents, err error) {
	for _, s := range c.Slots {
		usable := s.Marked() && s.Key.Public != nil
		if !usable || (want != 0 && want != s.Slot) {
			continue
		}
		if best.Slot == 0 || strictness(s.Key) > strictness(best.Key) {
			best = s
		}
	}
	switch {
	case best.Slot != 0:
		return best, nil
	case want != 0:
		return best, fmt.Errorf("slot %s is not marked for Teleport", want)
	}
	return best, errors.New("no slot is marked for Teleport\nlog in with tsh first, or run hwagent setup")
}

func strictness(k yubikey.Key) (n int) {
	if k.PIN != yubikey.Never {
		n += 2
	}
	if k.Touch != yubikey.Never {
		n++
	}
	return n
}

func (c *check) report(holds bool, assumption string, seen error) {
	verdict := "ok     "
	if !holds {
		verdict, c.differs = "DIFFERS", c.differs+1
		assumption += fmt.Sprintf(" (error seen: %v)", seen)
	}
	c.person.Say(verdict + " " + assumption)
}

// verify is the only place where the check spends a try.
func (c *check) verify(y device) error {
	if c.pin == nil {
		return c.ctx.Err()
	}
	if !c.pinAccepted {
		tries, err := y.Tries() // some may have been lost since the prompt
		if err != nil {
			return err
		}
		if tries == 1 {
			return errLastTry
		}
	}
	if err := c.ctx.Err(); err != nil {
		return err
	}
	err := y.Verify(c.pin.Bytes())
	c.pinAccepted = err == nil
	return err
}

func (c *check) sign(y device) (time.Duration, error) {
	digest, hash := []byte(rand.Text() + "......")[:32], crypto.SHA256
	if _, ok := c.slot.Key.Public.(ed25519.PublicKey); ok {
		hash = 0
	}
	start := time.Now()
	_, err := y.Sign(c.slot.Slot, c.slot.Key.Public, digest, hash)
	return time.Since(start).Round(time.Millisecond), err
}

func (c *check) sharing(y device) error {
	if y.Shared() {
		c.person.Say("skipped sharing: another program is connected to the card, which also keeps its power on")
		return nil
	}
	other, err := c.card.Open()
	if err == nil {
		other.Close()
	}
	refused := errors.Is(err, yubikey.ErrBusy)
	c.report(refused, "sharing: a second connection is refused at once while the card is held", err)
	return nil
}

func (c *check) timings(y device) error {
	start := time.Now()
	slot := card.Read(y, c.slot.Slot)
	read := time.Since(start)
	var verify time.Duration
	var signs []time.Duration
	for range 3 {
		start = time.Now()
		if err := c.verify(y); err != nil {
			return err
		}
		verify = time.Since(start)
		took, err := c.sign(y)
		if err != nil {
			return fmt.Errorf("signing: %w", err)
		}
		signs = append(signs, took)
	}
	c.signing = slices.Min(signs)
	c.person.Say(fmt.Sprintf("timed   reading the slot %s, verifying the PIN %s, signing %s",
		read.Round(time.Millisecond), verify.Round(time.Millisecond), c.signing))
	return errors.Join(slot.Err, y.Logout())
}

func (c *check) logout(y device) error {
	if c.pin == nil {
		c.person.Say("skipped logout: this key needs no PIN")
		return nil
	}
	for _, way := range []struct {
		name string
		lock func() error
	}{{"logout", y.Logout}, {"reset", y.Restart}} {
		if err := errors.Join(c.verify(y), way.lock()); err != nil {
			return err
		}
		_, err := c.sign(y)
		c.report(errors.Is(err, yubikey.ErrNotAllowed), way.name+": the next signature is refused", err)
	}
	return nil
}

func (c *check) leaveUnlocked(y device) error { return c.verify(y) }

// stillUnlocked only tells: hwagent is safe either way, but with a TTL of 0 it
// prompts more often on a card that locks itself.
func (c *check) stillUnlocked(y device) error {
	if c.slot.Key.PIN == yubikey.Once {
		_, err := c.sign(y)
		c.person.Say(fmt.Sprintf("seen    the verified PIN survives a reconnect: %t", err == nil))
	}
	return y.Logout()
}
