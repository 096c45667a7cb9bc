package card

import (
	"errors"
	"slices"
	"sync"
	"time"

	"hwagent/internal/pin"
	"hwagent/internal/platform/clock"
	"hwagent/internal/yubikey"
)

// maxListingAge bounds how long a listing can miss a change that nothing
// announced. Signing never relies on it.
const maxListingAge = time.Minute

// An inventory is what an owner remembers of its card, so that a listing needs
// neither the card nor a turn.
type inventory struct {
	mu       sync.Mutex
	card     Card
	readAt   time.Time                 // when all slots were last read; zero if they may have changed
	known    map[yubikey.Slot]Contents // spares each hold reading the key, which can take an attestation
	warmUps  map[yubikey.Slot][]byte   // each slot's signature of tsh's warm-up
	reading  chan struct{}             // not nil while a listing waits for a reading; closed after it
	held     bool                      // by us
	touching bool                      // the card may be waiting for a touch
}

func (o *owner) snapshot() Card {
	o.mu.Lock()
	defer o.mu.Unlock()
	c := o.card
	c.Inserted, c.PINLeft = o.inserted, o.pin.Left()
	return c
}

// markStale has the slots and their keys read afresh next time. The caller holds mu.
func (o *owner) markStale() { o.readAt, o.known = time.Time{}, nil }

func (o *owner) invalidate() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.markStale()
}

// noteUse takes PC/SC's word that some program has the card. PC/SC misses short
// visits, so this is one hint among several.
func (o *owner) noteUse(inUse bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if inUse && !o.held {
		o.markStale()
	}
}

func (o *owner) setHeld(held bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.held = held
}

func (o *owner) setTouching(touching bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.touching = touching
	if touching {
		o.releaseListings()
	}
}

// releaseListings ends the wait of the listings. The caller holds mu.
func (o *owner) releaseListings() {
	if o.reading != nil {
		close(o.reading)
		o.reading = nil
	}
}

// identify records which card was opened. PC/SC can miss a quick swap.
func (o *owner) identify(d Device) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.card.Err = nil
	if o.card.Serial == d.Serial() {
		return
	}
	if o.card.Serial != 0 {
		o.pin.End()
		o.pin.LoggedOut()
	}
	o.card = Card{Reader: o.reader.Name, Serial: d.Serial(), Firmware: d.Firmware()}
	o.markStale()
}

// noteFailure records why the card cannot be used. If it has left, its PIN is wiped.
func (o *owner) noteFailure(err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if lost(err) {
		o.card = Card{Reader: o.reader.Name}
		o.pin.End()
	}
	o.card.Err = err
	o.markStale()
	o.releaseListings()
}

// refresh asks for the slots to be read if they may have changed. It returns a
// channel to wait on, or nil if waiting would gain nothing.
func (o *owner) refresh() <-chan struct{} {
	o.mu.Lock()
	defer o.mu.Unlock()
	fresh := !o.readAt.IsZero() && clock.Since(o.readAt) < maxListingAge
	if fresh || o.touching || errors.Is(o.card.Err, yubikey.ErrNoPIV) {
		return nil
	}
	if o.reading == nil {
		o.reading = make(chan struct{})
		go o.takeTurnToRead()
	}
	return o.reading
}

func (o *owner) listingsWait() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.reading != nil
}

func (o *owner) takeTurnToRead() {
	if err := o.awaitTurn(o.ctx); err != nil {
		return
	}
	defer o.endTurn()
	if !o.listingsWait() {
		return
	}
	if err := o.hold(o.ctx); err != nil {
		return // hold has told the listings why
	}
	o.readForListings()
	o.scheduleRelease()
}

// readForListings reads all slots if a listing waits for that. It is called by
// whoever has the next turn, so that a listing does not queue behind signatures.
func (o *owner) readForListings() {
	if !o.listingsWait() {
		return
	}
	for _, slot := range yubikey.Slots {
		if o.session.device.Firmware().HasMetadata() {
			o.session.Reread(slot)
		} else {
			o.session.Slot(slot)
		}
	}
	tries := o.session.peekTries()
	o.mu.Lock()
	defer o.mu.Unlock()
	o.card.Tries, o.readAt = tries, time.Now()
	o.releaseListings()
}

// recall returns the key that was read beside the same certificate.
func (o *owner) recall(c Contents) (yubikey.Key, bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	before, ok := o.known[c.Slot]
	return before.Key, ok && c.Certificate != nil && c.Certificate.Equal(before.Certificate)
}

func (o *owner) record(c Contents) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.card.Slots[slices.Index(yubikey.Slots[:], c.Slot)] = c
	if c.Err == nil {
		if o.known == nil {
			o.known = make(map[yubikey.Slot]Contents)
		}
		o.known[c.Slot] = c
	}
}

// A Memory is what is remembered of a slot. The card may have changed since, unnoticed.
type Memory struct {
	Contents
	WarmUp []byte // the slot's signature of tsh's warm-up, or nil
	PIN    *pin.Keeper
}

// memory reports false if this is another card, or it could not be used last time.
func (o *owner) memory(serial uint32, slot yubikey.Slot) (Memory, bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.card.Serial != serial || o.card.Err != nil {
		return Memory{}, false
	}
	return Memory{o.card.Slot(slot), o.warmUps[slot], &o.pin}, true
}
