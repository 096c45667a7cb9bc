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

func (c *check) missedTouch(y *yubikey.YubiKey) error {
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
		c.report(errors.Is(err, yubikey.ErrNotAllowed) && took >= blink, fmt.Sprintf("touch: a missed one is refused after a wait (%s)", took), err)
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
	var took time.Duration
	sign := c.on(func(y *yubikey.YubiKey) (err error) {
		if err = c.verify(y); err == nil {
			took, err = c.sign(y)
		}
		return err
	})
	var touched time.Time
	for _, event := range []struct {
		name   string
		happen func() error
	}{
		{"a logout", c.on((*yubikey.YubiKey).Logout)},
		{"a reset", c.on((*yubikey.YubiKey).Restart)},
		{"6 s of rest", func() error { return errors.Join(c.on((*yubikey.YubiKey).Logout)(), clock.Sleep(c.ctx, rest)) }},
	} {
		// The touch must be a fresh one, or its 15 s could end meanwhile.
		for start := time.Now(); time.Since(touched) > 4*time.Second; {
			if err := errors.Join(clock.Sleep(c.ctx, blink), sign()); err != nil {
				return err
			}
			if took >= c.signing+blink {
				touched = time.Now()
			} else if time.Since(start) > 20*time.Second {
				c.person.Say("skipped cached touch: let the YubiKey blink for a second before each touch")
				return c.on((*yubikey.YubiKey).Logout)()
			}
		}
		if err := errors.Join(event.happen(), sign()); err != nil {
			return err
		}
		survived := took < c.signing+blink
		if !survived {
			touched = time.Now()
		}
		c.person.Say(fmt.Sprintf("seen    a cached touch survives %s: %t", event.name, survived))
	}
	return c.on((*yubikey.YubiKey).Logout)()
}
