// Package card shares YubiKeys between requests, and with other programs. A Pool
// gives each card one owner, which queues requests, holds the card briefly and
// logs it out again.
//
// pool.go tracks the cards, owner.go has the queue and the logout, session.go has what a job
// can do with a card, and inventory.go caches the slot contents for listings.
package card

import (
	"context"
	"crypto"
	"crypto/x509"
	"slices"
	"time"

	"hwagent/internal/yubikey"
)

// Contents is what was read from one slot.
type Contents struct {
	Slot        yubikey.Slot
	Certificate *x509.Certificate // nil if there is none
	Key         yubikey.Key
	Err         error // why the slot could not be read

	keyFromCache bool // true if Key was read in an earlier session
}

// Marked reports whether the slot carries Teleport's marker certificate.
func (c Contents) Marked() bool {
	if c.Certificate == nil {
		return false
	}
	organizations := c.Certificate.Subject.Organization
	return len(organizations) > 0 && organizations[0] == yubikey.MarkerOrganization
}

// A Card is what is known about the card in one reader.
type Card struct {
	Reader   string
	Serial   uint32 // 0 until the card could be opened
	Firmware yubikey.Firmware
	Slots    [len(yubikey.Slots)]Contents
	Inserted time.Time
	Tries    *int          // as of the last read of the slots; nil if an unlocked card did not report it
	PINLeft  time.Duration // the time until the cached PIN is wiped
	Err      error         // why the last open failed; the other fields may then be out of date
}

// A Device is a connection to a card's PIV application. No other program can send commands while it
// is open. It is not safe for concurrent use.
type Device interface {
	Serial() uint32
	Firmware() yubikey.Firmware
	Certificate(yubikey.Slot) (*x509.Certificate, error) // nil if there is none
	Key(yubikey.Slot) (yubikey.Key, error)
	// Tries returns how many wrong PINs it takes to block the card. It spends
	// none, but before firmware 5.3 it may log the card out.
	Tries() (int, error)
	Verified() (bool, error)
	Verify(pin []byte) error
	Logout() error
	Sign(slot yubikey.Slot, public crypto.PublicKey, digest []byte, opts crypto.SignerOpts) ([]byte, error)
	Close()
}

// A Driver finds and opens cards.
type Driver interface {
	// Watch behaves like yubikey.Watch.
	Watch(ctx context.Context, report func([]yubikey.Reader)) error
	// Open connects to the card in last.Reader. That is probably still the card that last
	// describes.
	Open(last Card) (Device, error)
}

// System is the Driver for the machine's PC/SC service.
type System struct{}

// Watch implements Driver.
func (System) Watch(ctx context.Context, report func([]yubikey.Reader)) error {
	return yubikey.Watch(ctx, report)
}

// Open implements Driver.
func (System) Open(last Card) (Device, error) {
	y, err := yubikey.Open(last.Reader, last.Serial, last.Firmware)
	if err != nil {
		return nil, err
	}
	return y, nil
}

// Unsettled reports whether waiting may reveal more about the card, because it is still being read
// or is busy.
func (c Card) Unsettled() bool {
	return Passing(c.Err) || (c.Err == nil && c.Slots[len(c.Slots)-1].Slot == 0)
}

// Slot returns what was read from one of Slots.
func (c Card) Slot(slot yubikey.Slot) Contents { return c.Slots[slices.Index(yubikey.Slots[:], slot)] }
