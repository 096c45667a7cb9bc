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
	"hwagent/internal/command/direct"
	"hwagent/internal/yubikey"
)

// A Person reads the report and knows the PIN.
type Person interface {
	Say(line string)
	Secret(prompt string) (*memguard.LockedBuffer, error)
}

type check struct {
	ctx     context.Context
	person  Person
	card    direct.Card
	slot    card.Contents
	pin     *memguard.LockedBuffer // nil if the key needs none
	differs int
	signing time.Duration // without a wait for a touch
}

// Run prints a report, and fails if the card is not as hwagent assumes.
func Run(ctx context.Context, serial uint32, slot yubikey.Slot, version string, person Person) (err error) {
	c := &check{ctx: ctx, person: person}
	if c.card, err = direct.Find(ctx, serial); err != nil {
		return err
	}
	if c.slot, err = choose(c.card, slot); err != nil {
		return err
	}
	key := c.slot.Key
	if key.PIN != yubikey.Never {
		tries, err := c.card.Tries(ctx)
		if err != nil {
			return err
		}
		if tries == 1 {
			return errors.New("only one PIN try is left\nenter the right PIN first: hwagent unlock")
		}
		if c.pin, err = person.Secret(yubikey.PINPrompt(c.card.Serial, tries)); err != nil {
			return err
		}
		defer c.pin.Destroy()
	}
	person.Say(fmt.Sprintf("hwagent %s on %s/%s, firmware %s, slot %s: %s, PIN %s, touch %s",
		version, runtime.GOOS, runtime.GOARCH, c.card.Firmware, c.slot.Slot, key.Algorithm(), key.PIN, key.Touch))
	for _, step := range []func() error{
		c.on(c.sharing), c.on(c.missedTouch), c.on(c.timings), c.on(c.logout), c.on(c.leaveUnlocked), c.on(c.stillUnlocked), c.cachedTouch,
	} {
		if err := step(); err != nil {
			_ = c.card.Use(context.WithoutCancel(ctx), (*yubikey.YubiKey).Restart)
			return err
		}
	}
	if c.differs > 0 {
		return fmt.Errorf("%d of hwagent's assumptions do not hold on this card\nplease report this, with the lines above", c.differs)
	}
	person.Say("In all that was tested, this card behaves as hwagent assumes.")
	return nil
}

// on makes a step that has the card to itself.
func (c *check) on(job func(*yubikey.YubiKey) error) func() error {
	return func() error { return c.card.Use(c.ctx, job) }
}

func choose(c direct.Card, want yubikey.Slot) (best card.Contents, err error) {
	strictness := func(k yubikey.Key) (n int) {
		if k.PIN != yubikey.Never {
			n += 2
		}
		if k.Touch != yubikey.Never {
			n++
		}
		return n
	}
	for _, s := range c.Slots {
		if s.Marked() && s.Key.Public != nil && (want == 0 || want == s.Slot) && (best.Slot == 0 || strictness(s.Key) > strictness(best.Key)) {
			best = s
		}
	}
	if best.Slot == 0 {
		err = errors.New("no slot is marked for Teleport\nlog in with tsh first, or run hwagent setup")
		if want != 0 {
			err = fmt.Errorf("slot %s is not marked for Teleport", want)
		}
	}
	return best, err
}

func (c *check) report(holds bool, assumption string, seen error) {
	verdict := "ok     "
	if !holds {
		verdict, c.differs = "DIFFERS", c.differs+1
		assumption += fmt.Sprintf(" (error seen: %v)", seen)
	}
	c.person.Say(verdict + " " + assumption)
}

func (c *check) verify(y *yubikey.YubiKey) error {
	if c.pin == nil {
		return c.ctx.Err()
	}
	return errors.Join(c.ctx.Err(), y.Verify(c.pin.Bytes()))
}

func (c *check) sign(y *yubikey.YubiKey) (time.Duration, error) {
	digest, hash := []byte(rand.Text() + "......")[:32], crypto.SHA256
	if _, ok := c.slot.Key.Public.(ed25519.PublicKey); ok {
		hash = 0
	}
	start := time.Now()
	_, err := y.Sign(c.slot.Slot, c.slot.Key.Public, digest, hash)
	return time.Since(start).Round(time.Millisecond), err
}

func (c *check) sharing(y *yubikey.YubiKey) error {
	if y.Shared() {
		c.person.Say("skipped sharing: another program is connected to the card, which also keeps its power on")
		return nil
	}
	other, err := c.card.Open()
	if err == nil {
		other.Close()
	}
	c.report(errors.Is(err, yubikey.ErrBusy), "sharing: a second connection is refused at once while the card is held", err)
	return nil
}

func (c *check) timings(y *yubikey.YubiKey) error {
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

func (c *check) logout(y *yubikey.YubiKey) error {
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

func (c *check) leaveUnlocked(y *yubikey.YubiKey) error { return c.verify(y) }

// stillUnlocked only tells: hwagent is safe either way, but with a TTL of 0 it
// prompts more often on a card that locks itself.
func (c *check) stillUnlocked(y *yubikey.YubiKey) error {
	if c.slot.Key.PIN == yubikey.Once {
		_, err := c.sign(y)
		c.person.Say(fmt.Sprintf("seen    the verified PIN survives a reconnect: %t", err == nil))
	}
	return y.Logout()
}
