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

// answerWait is the longest that a listing or a lock waits for a card.
const answerWait = time.Second

// A Pool follows the cards that come and go. It is safe for concurrent use.
type Pool struct {
	driver Driver
	ctx    context.Context // ends at Close
	stop   context.CancelFunc
	retry  chan struct{} // tells the watcher to reconnect now

	mu      sync.Mutex
	owners  map[string]*owner // by reader
	service error             // why there are no readers
	tried   chan struct{}     // closed after the watcher's next attempt; nil while it is connected

	// starting lasts until the first report of the readers, or the first wipe. A PIN that
	// is entered meanwhile is for the cards of that report.
	starting bool
}

// NewPool starts watching. A card's PIN is wiped when it leaves, and when the pool
// can no longer tell whether it is still there.
func NewPool(driver Driver) *Pool {
	p := &Pool{
		driver: driver, retry: make(chan struct{}, 1),
		owners: make(map[string]*owner), tried: make(chan struct{}), starting: true,
	}
	p.ctx, p.stop = context.WithCancel(context.Background())
	go p.watch()
	return p
}

// Close wipes the PINs and lets go of the cards. If one is stuck waiting for a
// touch, PC/SC resets it when the process ends.
func (p *Pool) Close() {
	p.WipePINsAndAwaitLogout()
	p.stop()
}

// watch follows the readers. While the PC/SC service is missing it sleeps, and tries
// again only when a card is wanted.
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

func (p *Pool) update(readers []yubikey.Reader, service error, tried chan struct{}) {
	p.mu.Lock()
	left := p.owners
	p.owners = make(map[string]*owner, len(readers))
	for _, r := range readers {
		o := left[r.Name]
		if o != nil && o.reader.Insertion == r.Insertion {
			delete(left, r.Name)
			o.noteUse(r.InUse)
		} else {
			o = newOwner(p, r)
			o.refresh()
		}
		p.owners[r.Name] = o
	}
	if p.tried != nil {
		close(p.tried)
	}
	p.service, p.tried = service, tried
	p.starting = false
	p.mu.Unlock()
	for _, o := range left {
		o.removed()
	}
}

// current returns the owners in a stable order. If the service was missing, it
// has the watcher try again first.
func (p *Pool) current(ctx context.Context) ([]*owner, error) {
	p.mu.Lock()
	tried := p.tried
	p.mu.Unlock()
	if tried != nil {
		select {
		case p.retry <- struct{}{}:
		default:
		}
		awaitAll(ctx, tried)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.SortedFunc(maps.Values(p.owners), func(a, b *owner) int {
		return strings.Compare(a.reader.Name, b.reader.Name)
	}), p.service
}

// Cards returns the cards that are plugged in. It reads again those that may
// have changed, but does not wait for one that is busy or wants a touch.
func (p *Pool) Cards(ctx context.Context) ([]Card, error) {
	owners, err := p.current(ctx)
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

// Recall returns what is remembered of a slot, without waiting for anything. It reports
// false if the card is absent, or could not be used last time.
func (p *Pool) Recall(serial uint32, slot yubikey.Slot) (Memory, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, o := range p.owners {
		if memory, ok := o.memory(serial, slot); ok {
			return memory, true
		}
	}
	return Memory{}, false
}

// Invalidate makes the next call of Cards read every card afresh.
func (p *Pool) Invalidate() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, o := range p.owners {
		o.invalidate()
	}
}

// Do runs job with the card to itself. Jobs run in the order they came. If
// another program has the card, Do waits a few seconds and then returns ErrBusy.
func (p *Pool) Do(ctx context.Context, serial uint32, job func(*Session) error) error {
	for arrived := time.Now(); ; {
		owners, err := p.current(ctx)
		if err != nil {
			return err
		}
		// A card that has not been opened yet may be the one.
		var reads []<-chan struct{}
		has := func(o *owner) bool { return o.snapshot().Serial == serial }
		if !slices.ContainsFunc(owners, has) {
			for _, o := range owners {
				if o.snapshot().Serial == 0 {
					reads = append(reads, o.refresh())
				}
			}
			awaitAll(ctx, reads...)
		}
		if i := slices.IndexFunc(owners, has); i >= 0 {
			return owners[i].do(ctx, serial, job)
		}
		if err := whyUnidentified(owners); !Passing(err) || time.Since(arrived) >= BusyWait {
			return err
		}
		if err := clock.Sleep(ctx, 4*BusyRetry); err != nil {
			return err
		}
	}
}

func whyUnidentified(owners []*owner) error {
	for _, o := range owners {
		if c := o.snapshot(); c.Serial == 0 && (c.Unsettled() || errors.Is(c.Err, yubikey.ErrServiceDenied)) {
			return cmp.Or(c.Err, yubikey.ErrBusy) // no error yet: it is still being opened
		}
	}
	return yubikey.ErrAbsent
}

// WipePINsAndAwaitLogout wipes every PIN, and logs out every card that we unlocked.
// A card that cannot be had within a second is logged out as soon as it can.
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

// HoldsPIN reports whether any card's PIN is cached, or is kept because its answer was lost.
func (p *Pool) HoldsPIN() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, o := range p.owners {
		if o.pin.Holds() {
			return true
		}
	}
	return false
}

// awaitAll waits up to answerWait until each channel that is not nil is closed.
func awaitAll(ctx context.Context, channels ...<-chan struct{}) {
	if len(channels) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, answerWait)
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
