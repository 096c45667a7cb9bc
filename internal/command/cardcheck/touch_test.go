package cardcheck

import (
	"crypto"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/awnumar/memguard"

	"hwagent/internal/card"
	"hwagent/internal/card/opencard"
	"hwagent/internal/faketime"
	"hwagent/internal/yubikey"
)

// A touchCard is a fake card whose key has the touch policy "cached". It is also the UI, so it can act as a
// user who follows the instructions. Only a fake clock can show reliably that a card did not wait.
type touchCard struct {
	device
	opencard.UI
	report strings.Builder

	touchFirst, logoutEndsTouch bool
	timeout                     time.Duration

	unlocked  bool
	lastTouch time.Time
}

func (c *touchCard) Say(line string) { c.report.WriteString(line + "\n") }

func (c *touchCard) Tries() (int, error) { return 3, nil }

func (c *touchCard) Verify([]byte) error {
	c.unlocked = true
	return nil
}

func (c *touchCard) Logout() error {
	c.unlocked = false
	if c.logoutEndsTouch {
		c.lastTouch = time.Time{}
	}
	return nil
}

func (c *touchCard) Restart() error {
	c.unlocked, c.lastTouch = false, time.Time{}
	return nil
}

func (c *touchCard) Sign(yubikey.Slot, crypto.PublicKey, []byte, crypto.SignerOpts) ([]byte, error) {
	if !c.unlocked && !c.touchFirst {
		return nil, yubikey.ErrNotAllowed
	}
	if time.Since(c.lastTouch) < 15*time.Second {
		return nil, nil
	}
	if !strings.Contains(c.report.String(), "From here on") {
		time.Sleep(c.timeout)
		return nil, yubikey.ErrNotAllowed
	}
	time.Sleep(time.Second)
	c.lastTouch = time.Now()
	return nil, nil
}

func TestTouchReport(t *testing.T) {
	const timeout = 15 * time.Second
	for want, y := range map[string]*touchCard{
		"before it refuses: false":        {timeout: timeout},
		"before it refuses: true":         {timeout: timeout, touchFirst: true},
		"ok      touch":                   {timeout: timeout},
		"DIFFERS touch":                   {timeout: 0},
		"survives a logout: true":         {timeout: timeout},
		"survives a logout: false":        {timeout: timeout, logoutEndsTouch: true},
		"survives a reset: false":         {timeout: timeout},
		"survives 6 s of idle time: true": {timeout: timeout},
	} {
		faketime.Test(t, func(t *testing.T) {
			c := &check{
				ctx: t.Context(), ui: y, use: func(s step) error { return s(y) },
				slot: card.Contents{Key: yubikey.Key{PIN: yubikey.Once, Touch: yubikey.Cached}},
				pin:  memguard.NewBufferFromBytes([]byte("246810")),
			}
			defer c.pin.Destroy()
			err := errors.Join(c.checkMissedTouch(y), c.observeCachedTouch())
			if err != nil || y.unlocked || !strings.Contains(y.report.String(), want) {
				t.Errorf("want %q and a locked card, got %v, unlocked: %t, and:\n%s", want, err, y.unlocked, &y.report)
			}
		})
	}
}
