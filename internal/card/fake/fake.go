// Package fake is a card.Driver without PC/SC, for tests on a fake clock. Its cards take as long as
// a YubiKey does, and report to the test what is done to them.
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

// How long a card's commands take.
const (
	CommandTime = 2 * time.Millisecond
	SignTime    = 70 * time.Millisecond
	TouchTime   = 15 * time.Second // until the card stops waiting for a touch
)

// A Slot holds an Ed25519 key.
type Slot struct {
	Key        ed25519.PrivateKey
	PIN, Touch yubikey.Policy
	Marked     bool
}

// Quirks lists the ways in which real cards differ, or may differ.
type Quirks struct {
	TouchFirst  bool // waits for the touch before it reports that it is locked
	OldFirmware bool // firmware before 5.3, with imported keys: it reports no policy, and Tries logs out
	QueryLocks  bool // Verified locks the card, as on firmware 5.3.1
	CloseLocks  bool // the verified PIN does not survive a disconnect
}

// A Card is a simulated YubiKey. Its Driver's lock guards its fields.
type Card struct {
	Serial uint32
	Slots  map[yubikey.Slot]Slot
	// PINPrefix is what every correct PIN starts with. A test can give each PIN a different suffix,
	// and so tell one entry from another.
	PINPrefix string
	Tries     int
	Quirks

	Present      bool   // it is plugged in
	Held         bool   // the code under test has it open
	HeldByOther  bool   // another program has it open
	Untouched    bool   // the user does not touch it
	Faulty       bool   // it returns wrong signatures
	UnlockedBy   string // the PIN that is verified, or ""
	JustVerified bool   // the last command was a VERIFY, so a key with PIN policy "always" would sign
	Commands     int
	// FailAfter counts down with each command, and the command that brings it to 0 fails. If
	// ResponseLost is set, the card carries out that command all the same.
	FailAfter    int
	ResponseLost bool
	LogoutFailed time.Time // when a logout last failed

	insertion uint32
}

// A Driver has one reader for each of its cards.
type Driver struct {
	sync.Mutex
	Cards []*Card
	// The hooks are called with the lock held, if they are not nil.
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

// WithLock runs f with the lock held.
func (d *Driver) WithLock(f func()) {
	d.Lock()
	defer d.Unlock()
	f()
}

// Plug puts a card in or takes it out.
func (d *Driver) Plug(c *Card, present bool) {
	d.WithLock(func() {
		c.Present = present
		c.Held = false
		c.UnlockedBy = ""
		c.insertion++
	})
	select {
	case d.changed <- struct{}{}:
	default:
	}
}

// Watch implements card.Driver.
func (d *Driver) Watch(ctx context.Context, report func([]yubikey.Reader)) error {
	for {
		var readers []yubikey.Reader
		d.WithLock(func() {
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
			if c.Held || c.HeldByOther {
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

func (d *device) command(duration time.Duration, f func(c *Card) error) error {
	time.Sleep(duration)
	d.driver.Lock()
	defer d.driver.Unlock()
	if d.card.insertion != d.insertion {
		return yubikey.ErrRemoved
	}
	d.card.Commands++
	d.card.FailAfter--
	if d.card.FailAfter != 0 {
		return f(d.card)
	}
	if d.card.ResponseLost {
		_ = f(d.card)
	}
	return yubikey.ErrInterrupted
}

// ordinaryCommand runs a command other than VERIFY or a signature. Like any command, it separates a
// VERIFY from the signature that follows.
func (d *device) ordinaryCommand(f func(c *Card)) error {
	return d.command(CommandTime, func(c *Card) error {
		c.JustVerified = false
		f(c)
		return nil
	})
}

func (d *device) Serial() uint32 { return d.card.Serial }
func (d *device) Firmware() yubikey.Firmware {
	if d.card.OldFirmware {
		return yubikey.Firmware{5, 2, 7}
	}
	return yubikey.Firmware{5, 7, 1}
}

func (d *device) Certificate(slot yubikey.Slot) (cert *x509.Certificate, err error) {
	err = d.ordinaryCommand(func(c *Card) {
		if c.Slots[slot].Marked {
			cert = &x509.Certificate{Raw: []byte("marker"), Subject: pkix.Name{Organization: []string{"teleport"}}}
		}
	})
	return cert, err
}

func (d *device) Key(slot yubikey.Slot) (key yubikey.Key, err error) {
	err = d.ordinaryCommand(func(c *Card) {
		if c.OldFirmware {
			key.Untold = true
		} else if s, ok := c.Slots[slot]; ok {
			key = yubikey.Key{Public: s.Key.Public(), PIN: s.PIN, Touch: s.Touch}
		}
	})
	return key, err
}

func (d *device) Tries() (tries int, err error) {
	err = d.ordinaryCommand(func(c *Card) {
		tries = c.Tries
		if c.OldFirmware {
			c.UnlockedBy = ""
		}
	})
	return tries, err
}

func (d *device) Verified() (verified bool, err error) {
	err = d.ordinaryCommand(func(c *Card) {
		if c.QueryLocks {
			c.UnlockedBy = ""
		}
		verified = c.UnlockedBy != ""
	})
	return verified, err
}

func (d *device) Logout() error {
	err := d.ordinaryCommand(func(c *Card) { c.UnlockedBy = "" })
	if err != nil {
		d.driver.WithLock(func() { d.card.LogoutFailed = time.Now() })
	}
	return err
}

func (d *device) Verify(pin []byte) error {
	return d.command(5*CommandTime, func(c *Card) error {
		if d.driver.OnVerify != nil {
			d.driver.OnVerify(c, string(pin))
		}
		c.JustVerified = c.Tries > 0 && strings.HasPrefix(string(pin), c.PINPrefix)
		if !c.JustVerified {
			c.Tries = max(0, c.Tries-1)
			c.UnlockedBy = ""
			return &yubikey.WrongPINError{Tries: c.Tries}
		}
		c.Tries = 3
		c.UnlockedBy = string(pin)
		return nil
	})
}

func (d *device) Sign(
	slot yubikey.Slot, _ crypto.PublicKey, message []byte, _ crypto.SignerOpts,
) (signature []byte, err error) {
	duration := SignTime
	err = d.command(0, func(c *Card) error {
		s, justVerified := c.Slots[slot], c.JustVerified
		c.JustVerified = false
		locked := s.PIN != yubikey.Never && c.UnlockedBy == ""
		if locked || (s.PIN == yubikey.Always && !justVerified) {
			duration = CommandTime
			if c.TouchFirst && s.Touch != yubikey.Never {
				duration = time.Second
				if c.Untouched {
					duration = TouchTime
				}
			}
			return yubikey.ErrNotAllowed
		}
		if d.driver.OnSign != nil {
			d.driver.OnSign(c, slot, message)
		}
		if s.Touch != yubikey.Never && c.Untouched {
			duration = TouchTime
			return yubikey.ErrNotAllowed
		}
		signature = ed25519.Sign(s.Key, message)
		if c.Faulty {
			signature[0]++
		}
		return nil
	})
	time.Sleep(duration)
	return signature, err
}

func (d *device) Close() {
	d.driver.WithLock(func() {
		if d.card.insertion == d.insertion {
			d.card.Held = false
		}
		if d.card.CloseLocks && !d.card.Held {
			d.card.UnlockedBy = ""
		}
	})
}
