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

// maxListingAge bounds how long a listing can miss a change to the card that nothing announced.
// Signing never relies on it.
const maxListingAge = time.Minute

// An inventory is an owner's cached view of its card. It lets a listing return without using the
// card or waiting in the queue.
type inventory struct {
	mu            sync.Mutex
	card          Card
	readAt        time.Time                 // when all slots were last read; zero if they may have changed
	cachedSlots   map[yubikey.Slot]Contents // avoids reading the key in every session, which can take an attestation
	warmUps       map[yubikey.Slot][]byte   // each slot's signature of tsh's warm-up
	readDone      chan struct{}             // not nil while a listing waits for the slots to be read; closed afterwards
	held          bool                      // true while this process has the card open
	awaitingTouch bool                      // true while the card may be waiting for a touch
}

func (o *owner) snapshot() Card {
	o.mu.Lock()
	defer o.mu.Unlock()
	c := o.card
	c.Inserted = o.inserted
	c.PINLeft = o.pin.TimeLeft()
	return c
}

// markStale makes the next use read the slots and their keys again. The caller holds mu.
func (o *owner) markStale() {
	o.readAt = time.Time{}
	o.cachedSlots = nil
}

func (o *owner) invalidate() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.markStale()
}

// recordInUse marks the inventory stale if PC/SC reports that another program is using the card.
// PC/SC misses short uses, so this is only one hint among several.
func (o *owner) recordInUse(inUse bool) {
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

func (o *owner) setAwaitingTouch(awaitingTouch bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.awaitingTouch = awaitingTouch
	if awaitingTouch {
		o.wakeListings()
	}
}

// wakeListings wakes the listings that wait for the slots to be read. The caller holds mu.
func (o *owner) wakeListings() {
	if o.readDone != nil {
		close(o.readDone)
		o.readDone = nil
	}
}

// identify records which card was opened. If it is a different card, the PIN is wiped. This check
// is needed because PC/SC can miss a quick swap.
func (o *owner) identify(d Device) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.card.Err = nil
	if o.card.Serial == d.Serial() {
		return
	}
	if o.card.Serial != 0 {
		o.pin.WipeAll()
		o.pin.LoggedOut()
	}
	o.card = Card{Reader: o.reader.Name, Serial: d.Serial(), Firmware: d.Firmware()}
	o.markStale()
}

// recordFailure records why the card cannot be used. If the card was removed, its PIN is wiped.
func (o *owner) recordFailure(err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if isCardLost(err) {
		o.card = Card{Reader: o.reader.Name}
		o.pin.WipeAll()
	}
	o.card.Err = err
	o.markStale()
	o.wakeListings()
}

// refresh starts reading the slots if they may have changed. It returns a channel to wait on, or
// nil if waiting would gain nothing.
func (o *owner) refresh() <-chan struct{} {
	o.mu.Lock()
	defer o.mu.Unlock()
	fresh := !o.readAt.IsZero() && clock.Since(o.readAt) < maxListingAge
	if fresh || o.awaitingTouch || errors.Is(o.card.Err, yubikey.ErrNoPIV) {
		return nil
	}
	if o.readDone == nil {
		o.readDone = make(chan struct{})
		go o.queueSlotRead()
	}
	return o.readDone
}

func (o *owner) hasWaitingListings() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.readDone != nil
}

// queueSlotRead queues for the card and reads the slots, unless another job has done so meanwhile.
func (o *owner) queueSlotRead() {
	if err := o.lockJobs(o.ctx); err != nil {
		return
	}
	defer o.unlockJobs()
	if !o.hasWaitingListings() {
		return
	}
	if err := o.acquire(o.ctx); err != nil {
		return // acquire has recorded the error and woken the listings.
	}
	o.readForListings()
	o.scheduleRelease()
}

// readForListings reads all slots if a listing is waiting for that. Whichever job gets the card
// next calls it, so that a listing does not queue behind signatures.
func (o *owner) readForListings() {
	if !o.hasWaitingListings() {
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
	o.card.Tries = tries
	o.readAt = time.Now()
	o.wakeListings()
}

// cachedKey returns the slot's cached key, and reports whether it was read together with the same
// certificate as c has.
func (o *owner) cachedKey(c Contents) (yubikey.Key, bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	before, ok := o.cachedSlots[c.Slot]
	return before.Key, ok && c.Certificate != nil && c.Certificate.Equal(before.Certificate)
}

func (o *owner) cacheSlot(c Contents) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.card.Slots[slices.Index(yubikey.Slots[:], c.Slot)] = c
	if c.Err == nil {
		if o.cachedSlots == nil {
			o.cachedSlots = make(map[yubikey.Slot]Contents)
		}
		o.cachedSlots[c.Slot] = c
	}
}

// A CachedSlot is the cached state of a slot. The card may have changed since, unnoticed.
type CachedSlot struct {
	Contents
	WarmUp []byte // the slot's signature of tsh's warm-up, or nil
	PIN    *pin.Store
}

// cachedSlot returns the cached state of a slot. It reports false if the card has another serial,
// or could not be used last time.
func (o *owner) cachedSlot(serial uint32, slot yubikey.Slot) (CachedSlot, bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.card.Serial != serial || o.card.Err != nil {
		return CachedSlot{}, false
	}
	return CachedSlot{o.card.Slot(slot), o.warmUps[slot], &o.pin}, true
}
