package cardcheck

import (
	"errors"
	"fmt"
	"time"

	"hwagent/internal/platform/clock"
	"hwagent/internal/yubikey"
)

const (
	minTouchWait = 500 * time.Millisecond // A signature that takes this much longer has waited for a touch.
	idleTime     = 6 * time.Second        // pcscd cuts an idle card's power after 5 s.
)

// checkMissedTouch checks that the card waits and then refuses to sign if the user does not touch it.
func (c *check) checkMissedTouch(y device) error {
	if c.slot.Key.Touch == yubikey.Never {
		hint := ""
		for _, s := range c.card.Slots {
			if s.Marked() && s.Key.Touch != yubikey.Never {
				hint = "; try --slot " + s.Slot.String()
			}
		}
		c.ui.Say("skipped touch: this key needs no touch" + hint)
		return nil
	}
	c.ui.Say("        Do NOT touch the YubiKey now: it blinks for up to 30 s.")
	if err := y.Restart(); err != nil {
		return err
	}
	if c.pin != nil {
		elapsed, _ := c.sign(y)
		c.ui.Say(fmt.Sprintf("seen    a locked card waits for the touch before it refuses: %t (%s)",
			elapsed >= minTouchWait, elapsed))
	}
	if err := c.verify(y); err != nil {
		return err
	}
	elapsed, err := c.sign(y)
	if err == nil {
		c.ui.Say("skipped touch: the key was touched, now or in the last 15 s")
	} else {
		refusedAfterWait := errors.Is(err, yubikey.ErrNotAllowed) && elapsed >= minTouchWait
		assumption := fmt.Sprintf("touch: without one, the card waits and then refuses (%s)", elapsed)
		c.report(refusedAfterWait || yubikey.TouchCutOff(err, elapsed), assumption, err)
	}
	c.ui.Say("        From here on, whenever it blinks, wait a second or two and then touch it.")
	return y.Logout()
}

// observeCachedTouch reports whether a cached touch survives a logout, a reset and an idle period. No result
// is a failure. hwagent works either way, but needs more touches if the card forgets them.
func (c *check) observeCachedTouch() error {
	if c.slot.Key.Touch != yubikey.Cached {
		return nil
	}
	logout := func() error { return c.use(device.Logout) }
	for _, event := range []struct {
		name    string
		trigger func() error
	}{
		{"a logout", logout},
		{"a reset", func() error { return c.use(device.Restart) }},
		{"6 s of idle time", func() error { return errors.Join(logout(), clock.Sleep(c.ctx, idleTime)) }},
	} {
		fresh, err := c.getFreshTouch()
		if err != nil {
			return err
		}
		if !fresh {
			c.ui.Say("skipped cached touch: let the YubiKey blink for a second before each touch")
			break
		}
		if err := event.trigger(); err != nil {
			return err
		}
		waited, err := c.waitsForTouch()
		if err != nil {
			return err
		}
		c.ui.Say(fmt.Sprintf("seen    a cached touch survives %s: %t", event.name, !waited))
	}
	return logout()
}

// getFreshTouch signs until the card has just been touched, so that the touch's 15 s
// cannot end during the next test. It reports false if that does not happen.
func (c *check) getFreshTouch() (bool, error) {
	for start := time.Now(); time.Since(c.lastTouch) > 4*time.Second; {
		if time.Since(start) > 20*time.Second {
			return false, nil
		}
		if err := clock.Sleep(c.ctx, minTouchWait); err != nil {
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
	var elapsed time.Duration
	err := c.use(func(y device) (err error) {
		if err := c.verify(y); err != nil {
			return err
		}
		elapsed, err = c.sign(y)
		return err
	})
	waited := elapsed >= c.signTime+minTouchWait
	if waited {
		c.lastTouch = time.Now()
	}
	return waited, err
}
