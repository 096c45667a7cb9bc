package cardcheck

import (
	"errors"
	"fmt"
	"time"

	"hwagent/internal/platform/clock"
	"hwagent/internal/yubikey"
)

const (
	blink = 500 * time.Millisecond // a signature that takes this much longer has waited for a touch
	rest  = 6 * time.Second        // pcscd cuts an idle card's power after 5
)

func (c *check) missedTouch(y device) error {
	if c.slot.Key.Touch == yubikey.Never {
		hint := ""
		for _, s := range c.card.Slots {
			if s.Marked() && s.Key.Touch != yubikey.Never {
				hint = "; try --slot " + s.Slot.String()
			}
		}
		c.person.Say("skipped touch: this key needs none" + hint)
		return nil
	}
	c.person.Say("        Do NOT touch the YubiKey now: it blinks for up to 30 s.")
	if err := y.Restart(); err != nil {
		return err
	}
	if c.pin != nil {
		took, _ := c.sign(y)
		c.person.Say(fmt.Sprintf("seen    a locked card waits for the touch before it refuses: %t (%s)", took >= blink, took))
	}
	if err := c.verify(y); err != nil {
		return err
	}
	took, err := c.sign(y)
	if err == nil {
		c.person.Say("skipped touch: the key was touched, now or in the last 15 s")
	} else {
		refusedAfterWait := errors.Is(err, yubikey.ErrNotAllowed) && took >= blink
		assumption := fmt.Sprintf("touch: a missed one is refused after a wait (%s)", took)
		c.report(refusedAfterWait || yubikey.TouchCutOff(err, took), assumption, err)
	}
	c.person.Say("        From here on, whenever it blinks, wait a second or two and then touch it.")
	return y.Logout()
}

// cachedTouch only tells: hwagent is right either way, but needs more touches on a
// card that forgets them.
func (c *check) cachedTouch() error {
	if c.slot.Key.Touch != yubikey.Cached {
		return nil
	}
	logout := func() error { return c.use(device.Logout) }
	for _, event := range []struct {
		name   string
		happen func() error
	}{
		{"a logout", logout},
		{"a reset", func() error { return c.use(device.Restart) }},
		{"6 s of rest", func() error { return errors.Join(logout(), clock.Sleep(c.ctx, rest)) }},
	} {
		fresh, err := c.getFreshTouch()
		if err != nil {
			return err
		}
		if !fresh {
			c.person.Say("skipped cached touch: let the YubiKey blink for a second before each touch")
			break
		}
		if err := event.happen(); err != nil {
			return err
		}
		waited, err := c.waitsForTouch()
		if err != nil {
			return err
		}
		c.person.Say(fmt.Sprintf("seen    a cached touch survives %s: %t", event.name, !waited))
	}
	return logout()
}

// getFreshTouch signs until the card has just been touched, so that the touch's 15 s
// cannot end during the next test. It reports false if that does not happen.
func (c *check) getFreshTouch() (bool, error) {
	for start := time.Now(); time.Since(c.touched) > 4*time.Second; {
		if time.Since(start) > 20*time.Second {
			return false, nil
		}
		if err := clock.Sleep(c.ctx, blink); err != nil {
			return false, err
		}
		if _, err := c.waitsForTouch(); err != nil {
			return false, err
		}
	}
	return true, nil
}

// waitsForTouch signs, and reports whether the card waited for a touch first.
func (c *check) waitsForTouch() (bool, error) {
	var took time.Duration
	err := c.use(func(y device) (err error) {
		if err := c.verify(y); err != nil {
			return err
		}
		took, err = c.sign(y)
		return err
	})
	waited := took >= c.signing+blink
	if waited {
		c.touched = time.Now()
	}
	return waited, err
}
