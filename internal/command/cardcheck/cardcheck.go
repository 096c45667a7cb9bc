// Package cardcheck checks on a real YubiKey the behaviour that the tests can only simulate. It signs
// random digests, and writes nothing to the card.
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

// A step is a part of the check. The card is opened anew for each step.
type step func(device) error

// A check holds the state of one run.
type check struct {
	ctx         context.Context
	ui          opencard.UI
	card        opencard.Card
	use         func(step) error // It opens the card and runs one step.
	slot        card.Contents
	pin         *memguard.LockedBuffer // It is nil if the key needs no PIN.
	pinAccepted bool
	mismatches  int           // This counts the assumptions that did not hold.
	signTime    time.Duration // This is how long a signature takes without waiting for a touch.
	lastTouch   time.Time     // This is when a signature last waited for a touch.
}

// Run checks the card and prints a report. It fails if the card does not behave as hwagent assumes.
func Run(ctx context.Context, serial uint32, slot yubikey.Slot, version string, ui opencard.UI) (err error) {
	c := &check{ctx: ctx, ui: ui}
	if c.card, err = opencard.Find(ctx, serial); err != nil {
		return err
	}
	c.use = func(s step) error {
		return c.card.Use(ctx, func(y *yubikey.YubiKey) error { return s(y) })
	}
	if c.slot, err = chooseSlot(c.card, slot); err != nil {
		return err
	}
	key := c.slot.Key
	if key.PIN != yubikey.Never {
		if c.pin, err = c.askPIN(); err != nil {
			return err
		}
		defer c.pin.Destroy()
	}
	ui.Say(fmt.Sprintf("hwagent %s on %s/%s, firmware %s, slot %s: %s, PIN %s, touch %s",
		version, runtime.GOOS, runtime.GOARCH, c.card.Firmware, c.slot.Slot, key.Algorithm(), key.PIN, key.Touch))
	if err := c.runSteps(); err != nil {
		// The card must not be left unlocked.
		_ = c.card.Use(context.WithoutCancel(ctx), (*yubikey.YubiKey).Restart)
		return err
	}
	if c.mismatches > 0 {
		return fmt.Errorf("%d of hwagent's assumptions do not hold on this card\n"+
			"please report this, with the lines above", c.mismatches)
	}
	ui.Say("This card passed all the checks that were run.")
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
	return c.card.AskPIN(c.ui, tries)
}

func (c *check) runSteps() error {
	steps := []step{
		c.checkSharing, c.checkMissedTouch, c.measureTimings, c.checkLogout, c.leaveUnlocked, c.observeReconnect,
	}
	for _, s := range steps {
		if err := c.use(s); err != nil {
			return err
		}
	}
	return c.observeCachedTouch()
}

// chooseSlot returns the slot want. If want is 0, it returns the marked slot with the strictest policy.
func chooseSlot(c opencard.Card, want yubikey.Slot) (best card.Contents, err error) {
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

// report prints whether an assumption holds, and counts it if it does not.
func (c *check) report(holds bool, assumption string, observed error) {
	verdict := "ok     "
	if !holds {
		verdict = "DIFFERS"
		c.mismatches++
		assumption += fmt.Sprintf(" (error seen: %v)", observed)
	}
	c.ui.Say(verdict + " " + assumption)
}

// verify sends the PIN to the card, if the key needs one. It is the only place where the check can spend a PIN
// try, and it never spends the last one.
func (c *check) verify(y device) error {
	if c.pin == nil {
		return c.ctx.Err()
	}
	if !c.pinAccepted {
		tries, err := y.Tries() // Another program may have spent tries since the prompt.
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

// sign signs a random digest, and returns how long that took.
func (c *check) sign(y device) (time.Duration, error) {
	digest := []byte(rand.Text() + "......")[:32]
	hash := crypto.SHA256
	if _, ok := c.slot.Key.Public.(ed25519.PublicKey); ok {
		hash = 0
	}
	start := time.Now()
	_, err := y.Sign(c.slot.Slot, c.slot.Key.Public, digest, hash)
	return time.Since(start).Round(time.Millisecond), err
}

// checkSharing checks that a second connection is refused while the card is held.
func (c *check) checkSharing(y device) error {
	if y.Shared() {
		c.ui.Say("skipped sharing: another program is connected to the card, and keeps it powered on")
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

func (c *check) measureTimings(y device) error {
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
		elapsed, err := c.sign(y)
		if err != nil {
			return fmt.Errorf("signing: %w", err)
		}
		signs = append(signs, elapsed)
	}
	c.signTime = slices.Min(signs)
	c.ui.Say(fmt.Sprintf("timed   reading the slot %s, verifying the PIN %s, signing %s",
		read.Round(time.Millisecond), verify.Round(time.Millisecond), c.signTime))
	return errors.Join(slot.Err, y.Logout())
}

// checkLogout checks that both a logout and a reset lock the card.
func (c *check) checkLogout(y device) error {
	if c.pin == nil {
		c.ui.Say("skipped logout: this key needs no PIN")
		return nil
	}
	for _, method := range []struct {
		name string
		lock func() error
	}{{"logout", y.Logout}, {"reset", y.Restart}} {
		if err := errors.Join(c.verify(y), method.lock()); err != nil {
			return err
		}
		_, err := c.sign(y)
		c.report(errors.Is(err, yubikey.ErrNotAllowed), method.name+": the next signature is refused", err)
	}
	return nil
}

// leaveUnlocked verifies the PIN and does not log out, to prepare for observeReconnect.
func (c *check) leaveUnlocked(y device) error { return c.verify(y) }

// observeReconnect reports whether the card is still unlocked on a new connection. Neither result is a
// failure. hwagent is safe either way, but with a TTL of 0 it prompts more often if the card locks itself.
func (c *check) observeReconnect(y device) error {
	if c.slot.Key.PIN == yubikey.Once {
		_, err := c.sign(y)
		c.ui.Say(fmt.Sprintf("seen    the verified PIN survives a reconnect: %t", err == nil))
	}
	return y.Logout()
}
