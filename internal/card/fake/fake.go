// Package fake is a card.Driver without PC/SC, for tests on a fake clock. Its
// cards take as long as a YubiKey, and tell the test what is done to them.
package fake

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"strings"
	"sync"
	"time"

	"hwagent/internal/card"
	"hwagent/internal/yubikey"
)

// How long a card takes.
const (
	CommandTime = 2 * time.Millisecond
	SignTime    = 70 * time.Millisecond
	TouchTime   = 15 * time.Second // until it gives up
)

// A Slot holds an Ed25519 key.
type Slot struct {
	Key        ed25519.PrivateKey
	PIN, Touch yubikey.Policy
	Marked     bool
}

// A Kind has the ways in which real cards differ, or may.
type Kind struct {
	TouchFirst  bool // waits for the touch before it says that it is locked
	Old         bool // before 5.3, with imported keys: it tells no policy, and Tries logs out
	AskingLocks bool // as 5.3.1
	CloseLocks  bool // the verified PIN does not survive a disconnect
}

// A Card is guarded by its Driver's lock.
type Card struct {
	Serial uint32
	Slots  map[yubikey.Slot]Slot
	// Secret is how the right PINs start. A test can end each with a number of
	// its own, and so tell one entry from another.
	Secret string
	Tries  int
	Kind

	Present, Held, Foreign bool   // Foreign: another program has it
	Untouched, Faulty      bool   // nobody touches it; it signs wrongly
	UnlockedBy             string // the PIN that is verified, or ""
	JustVerified           bool   // the last command was a VERIFY, so a key with PIN policy "always" would sign
	Commands               int
	// Glitch counts the commands down to one that fails. AnswerLost says that the card
	// carries it out all the same.
	Glitch       int
	AnswerLost   bool
	LogoutFailed time.Time // last

	insertion uint32
}

// A Driver has one reader for each of its cards.
type Driver struct {
	sync.Mutex
	Cards []*Card
	// Called with the lock held, if not nil:
	OnVerify func(c *Card, pin string)
	OnSign   func(c *Card, slot yubikey.Slot, message []byte)

	changed chan struct{}
}

// New returns a driver with cards plugged in.
func New(cards ...*Card) *Driver {
	for _, c := range cards {
		c.Present = true
	}
	return &Driver{Cards: cards, changed: make(chan struct{}, 1)}
}

// With runs f with the lock held.
func (d *Driver) With(f func()) {
	d.Lock()
	defer d.Unlock()
	f()
}

// Plug puts a card in or takes it out.
func (d *Driver) Plug(c *Card, present bool) {
	d.With(func() { c.Present, c.Held, c.UnlockedBy, c.insertion = present, false, "", c.insertion+1 })
	select {
	case d.changed <- struct{}{}:
	default:
	}
}

// Watch implements card.Driver.
func (d *Driver) Watch(ctx context.Context, report func([]yubikey.Reader)) error {
	for {
		var readers []yubikey.Reader
		d.With(func() {
			for _, c := range d.Cards {
				if c.Present {
					readers = append(readers, yubikey.Reader{Name: fmt.Sprint(c.Serial), Insertion: c.insertion})
				}
			}
		})
		report(readers)
		select {
		case <-d.changed:
		case <-ctx.Done():
			return nil
		}
	}
}

// Open implements card.Driver.
func (d *Driver) Open(last card.Card) (card.Device, error) {
	d.Lock()
	defer d.Unlock()
	for _, c := range d.Cards {
		if fmt.Sprint(c.Serial) == last.Reader && c.Present {
			if c.Held || c.Foreign {
				return nil, yubikey.ErrBusy
			}
			c.Held = true
			return &device{d, c, c.insertion}, nil
		}
	}
	return nil, yubikey.ErrRemoved
}

type device struct {
	driver    *Driver
	card      *Card
	insertion uint32
}

func (d *device) command(takes time.Duration, f func(c *Card) error) error {
	time.Sleep(takes)
	d.driver.Lock()
	defer d.driver.Unlock()
	if d.card.insertion != d.insertion {
		return yubikey.ErrRemoved
	}
	d.card.Commands++
	if d.card.Glitch--; d.card.Glitch != 0 {
		return f(d.card)
	}
	if d.card.AnswerLost {
		_ = f(d.card)
	}
	return yubikey.ErrInterrupted
}

// plain is a command that parts a VERIFY from a signature.
func (d *device) plain(f func(c *Card)) error {
	return d.command(CommandTime, func(c *Card) error {
		c.JustVerified = false
		f(c)
		return nil
	})
}

func (d *device) Serial() uint32 { return d.card.Serial }
func (d *device) Firmware() yubikey.Firmware {
	if d.card.Old {
		return yubikey.Firmware{5, 2, 7}
	}
	return yubikey.Firmware{5, 7, 1}
}

func (d *device) Certificate(slot yubikey.Slot) (cert *x509.Certificate, err error) {
	err = d.plain(func(c *Card) {
		if c.Slots[slot].Marked {
			cert = &x509.Certificate{Raw: []byte("marker"), Subject: pkix.Name{Organization: []string{"teleport"}}}
		}
	})
	return cert, err
}

func (d *device) Key(slot yubikey.Slot) (key yubikey.Key, err error) {
	err = d.plain(func(c *Card) {
		if c.Old {
			key.Untold = true
		} else if s, ok := c.Slots[slot]; ok {
			key = yubikey.Key{Public: s.Key.Public(), PIN: s.PIN, Touch: s.Touch}
		}
	})
	return key, err
}

func (d *device) Tries() (tries int, err error) {
	err = d.plain(func(c *Card) {
		if tries = c.Tries; c.Old {
			c.UnlockedBy = ""
		}
	})
	return tries, err
}

func (d *device) Verified() (verified bool, err error) {
	err = d.plain(func(c *Card) {
		if c.AskingLocks {
			c.UnlockedBy = ""
		}
		verified = c.UnlockedBy != ""
	})
	return verified, err
}

func (d *device) Logout() error {
	err := d.plain(func(c *Card) { c.UnlockedBy = "" })
	if err != nil {
		d.driver.With(func() { d.card.LogoutFailed = time.Now() })
	}
	return err
}

func (d *device) Verify(pin []byte) error {
	return d.command(5*CommandTime, func(c *Card) error {
		if d.driver.OnVerify != nil {
			d.driver.OnVerify(c, string(pin))
		}
		if c.JustVerified = c.Tries > 0 && strings.HasPrefix(string(pin), c.Secret); !c.JustVerified {
			c.Tries, c.UnlockedBy = max(0, c.Tries-1), ""
			return &yubikey.WrongPINError{Tries: c.Tries}
		}
		c.Tries, c.UnlockedBy = 3, string(pin)
		return nil
	})
}

func (d *device) Sign(slot yubikey.Slot, _ crypto.PublicKey, message []byte, _ crypto.SignerOpts) (signature []byte, err error) {
	takes := SignTime
	err = d.command(0, func(c *Card) error {
		s, justVerified := c.Slots[slot], c.JustVerified
		if c.JustVerified = false; (s.PIN != yubikey.Never && c.UnlockedBy == "") || (s.PIN == yubikey.Always && !justVerified) {
			if takes = CommandTime; c.TouchFirst && s.Touch != yubikey.Never {
				takes = map[bool]time.Duration{false: time.Second, true: TouchTime}[c.Untouched]
			}
			return yubikey.ErrNotAllowed
		}
		if d.driver.OnSign != nil {
			d.driver.OnSign(c, slot, message)
		}
		if s.Touch != yubikey.Never && c.Untouched {
			takes = TouchTime
			return yubikey.ErrNotAllowed
		}
		if signature = ed25519.Sign(s.Key, message); c.Faulty {
			signature[0]++
		}
		return nil
	})
	time.Sleep(takes)
	return signature, err
}

func (d *device) Close() {
	d.driver.With(func() {
		if d.card.Held = d.card.Held && d.card.insertion != d.insertion; d.card.CloseLocks && !d.card.Held {
			d.card.UnlockedBy = ""
		}
	})
}
