package card

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"hwagent/internal/platform/clock"
	"hwagent/internal/yubikey"
)

// maxCardWait is the longest that a listing or a PIN wipe waits for a card.
const maxCardWait = time.Second

// A Pool tracks cards as they are inserted and removed. It is safe for concurrent use.
type Pool struct {
	driver Driver
	ctx    context.Context // ends at Close
	stop   context.CancelFunc
	retry  chan struct{} // tells the watcher to reconnect now

	mu          sync.Mutex
	owners      map[string]*owner // by reader
	serviceErr  error             // why the PC/SC service is unavailable, or nil
	attemptDone chan struct{}     // closed after the watcher's next attempt; nil while it is connected

	// starting is true until the first report of the readers, or the first wipe. A PIN that is
	// entered during that time is valid for the cards in the first report.
	starting bool
}

// NewPool returns a Pool and starts watching the readers. A card's PIN is wiped when the card is
// removed, and when the pool can no longer tell whether it is still there.
func NewPool(driver Driver) *Pool {
	p := &Pool{
		driver:      driver,
		retry:       make(chan struct{}, 1),
		owners:      make(map[string]*owner),
		attemptDone: make(chan struct{}),
		starting:    true,
	}
	p.ctx, p.stop = context.WithCancel(context.Background())
	go p.watch()
	return p
}

// Close wipes the PINs and releases the cards. If a card is stuck waiting for a touch, PC/SC resets
// it when the process ends.
func (p *Pool) Close() {
	p.WipePINsAndAwaitLogout()
	p.stop()
}

// watch tracks the readers. While the PC/SC service is missing it sleeps, and reconnects only when
// a card is needed.
func (p *Pool) watch() {
	for p.ctx.Err() == nil {
		err := p.driver.Watch(p.ctx, func(readers []yubikey.Reader) { p.update(readers, nil, nil) })
		p.update(nil, err, make(chan struct{}))
		select {
		case <-p.ctx.Done():
		case <-p.retry:
		}
	}
}

// update applies a report from the watcher. It keeps the owner of each card that stayed in its
// reader, makes one for each new card, and tells the others that their card was removed.
func (p *Pool) update(readers []yubikey.Reader, serviceErr error, attemptDone chan struct{}) {
	p.mu.Lock()
	removed := p.owners
	p.owners = make(map[string]*owner, len(readers))
	for _, r := range readers {
		o := removed[r.Name]
		if o != nil && o.reader.Insertion == r.Insertion {
			delete(removed, r.Name)
			o.recordInUse(r.InUse)
		} else {
			o = newOwner(p, r)
			o.refresh()
		}
		p.owners[r.Name] = o
	}
	if p.attemptDone != nil {
		close(p.attemptDone)
	}
	p.serviceErr, p.attemptDone = serviceErr, attemptDone
	p.starting = false
	p.mu.Unlock()
	for _, o := range removed {
		o.removed()
	}
}

// currentOwners returns the owners in a stable order. If the PC/SC service was missing, it first
// makes the watcher reconnect.
func (p *Pool) currentOwners(ctx context.Context) ([]*owner, error) {
	p.mu.Lock()
	attemptDone := p.attemptDone
	p.mu.Unlock()
	if attemptDone != nil {
		select {
		case p.retry <- struct{}{}:
		default:
		}
		awaitAll(ctx, attemptDone)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.SortedFunc(maps.Values(p.owners), func(a, b *owner) int {
		return strings.Compare(a.reader.Name, b.reader.Name)
	}), p.serviceErr
}

// Cards returns the cards that are plugged in. It reads a card again if it may have changed, but
// does not wait for a card that is busy or waiting for a touch.
func (p *Pool) Cards(ctx context.Context) ([]Card, error) {
	owners, err := p.currentOwners(ctx)
	var reads []<-chan struct{}
	for _, o := range owners {
		if read := o.refresh(); read != nil {
			reads = append(reads, read)
		}
	}
	awaitAll(ctx, reads...)
	cards := make([]Card, len(owners))
	for i, o := range owners {
		cards[i] = o.snapshot()
	}
	return cards, err
}

// CachedSlot returns the cached state of a slot, without waiting for anything. It reports false if
// the card is absent, or could not be used last time.
func (p *Pool) CachedSlot(serial uint32, slot yubikey.Slot) (CachedSlot, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, o := range p.owners {
		if cached, ok := o.cachedSlot(serial, slot); ok {
			return cached, true
		}
	}
	return CachedSlot{}, false
}

// Invalidate makes the next call of Cards read every card again.
func (p *Pool) Invalidate() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, o := range p.owners {
		o.invalidate()
	}
}

// Do runs job with exclusive use of the card. Jobs run in the order of their arrival. If another
// program has the card, Do waits a few seconds and then returns ErrBusy.
func (p *Pool) Do(ctx context.Context, serial uint32, job func(*Session) error) error {
	for arrived := time.Now(); ; {
		owners, err := p.currentOwners(ctx)
		if err != nil {
			return err
		}
		// A card that has not been opened yet may turn out to have this serial.
		var reads []<-chan struct{}
		hasSerial := func(o *owner) bool { return o.snapshot().Serial == serial }
		if !slices.ContainsFunc(owners, hasSerial) {
			for _, o := range owners {
				if o.snapshot().Serial == 0 {
					reads = append(reads, o.refresh())
				}
			}
			awaitAll(ctx, reads...)
		}
		if i := slices.IndexFunc(owners, hasSerial); i >= 0 {
			return owners[i].do(ctx, serial, job)
		}
		err = whyUnidentified(owners)
		if !Passing(err) || time.Since(arrived) >= BusyWait {
			return err
		}
		if err := clock.Sleep(ctx, 4*BusyRetry); err != nil {
			return err
		}
	}
}

// whyUnidentified explains why no card with the wanted serial was found. If a card's serial could
// not be read yet, it returns the reason. Otherwise it returns ErrAbsent.
func whyUnidentified(owners []*owner) error {
	for _, o := range owners {
		if c := o.snapshot(); c.Serial == 0 && (c.Unsettled() || errors.Is(c.Err, yubikey.ErrServiceDenied)) {
			return cmp.Or(c.Err, yubikey.ErrBusy) // Without an error, the card is still being opened.
		}
	}
	return yubikey.ErrAbsent
}

// WipePINsAndAwaitLogout wipes every PIN, and logs out every card that the agent unlocked. If a
// card is not available within a second, it is logged out later, as soon as it is.
func (p *Pool) WipePINsAndAwaitLogout() {
	awaitAll(context.Background(), p.WipePINsWithoutWaiting()...)
}

// WipePINsWithoutWaiting wipes every PIN and only starts the logouts, so a job may call it.
func (p *Pool) WipePINsWithoutWaiting() (done []<-chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.starting = false
	for _, o := range p.owners {
		o.pin.Wipe()
		finished := make(chan struct{})
		done = append(done, finished)
		go func() {
			defer close(finished)
			o.logOutAndRelease()
		}()
	}
	return done
}

// HoldsPIN reports whether any card's PIN is cached, or is kept because the card's response to it
// was lost.
func (p *Pool) HoldsPIN() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, o := range p.owners {
		if o.pin.HoldsPIN() {
			return true
		}
	}
	return false
}

// awaitAll waits up to maxCardWait until each channel that is not nil is closed.
func awaitAll(ctx context.Context, channels ...<-chan struct{}) {
	if len(channels) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, maxCardWait)
	defer cancel()
	for _, c := range channels {
		if c != nil {
			select {
			case <-c:
			case <-ctx.Done():
			}
		}
	}
}
