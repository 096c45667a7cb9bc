package card

import (
	"cmp"
	"context"
	"errors"
	"time"

	"hwagent/internal/pin"
	"hwagent/internal/platform/clock"
	"hwagent/internal/yubikey"
)

// tsh opens a card by trying every 50 ms for one second. So the card is never
// kept much longer than lease, and then stays free for longer than tsh pauses.
const (
	linger = 200 * time.Millisecond // kept after a job, for the next one
	lease  = 850 * time.Millisecond
	gap    = 65 * time.Millisecond
)

// How long, and how often, to try for a card that another program has.
const (
	BusyWait  = 5 * time.Second
	BusyRetry = 20 * time.Millisecond
)

// An owner is in charge of one card, from its insertion to its removal.
//
//	       job: open                   job: reuse
//	free ─────────────▶ held ◀──────────────────────┐
//	  ▲                  │ └────────────────────────┘
//	  └──────────────────┘
//	   log out, close: after linger, at the end of the lease, or on LetGo
type owner struct {
	pool     *Pool
	reader   yubikey.Reader
	inserted time.Time
	ctx      context.Context // ends when the card is gone
	cancel   context.CancelFunc
	pin      pin.Keeper

	// Whoever has sent to turn may use the fields below it. Go wakes blocked
	// senders in order, which makes the queue fair.
	turn     chan struct{}
	session  *Session // nil while the card is free
	idle     *time.Timer
	leased   time.Time     // since when no other program had a chance
	released time.Time     // when we last let go
	lastJob  time.Duration // a guess at the next one's length
	troubled time.Time     // since when no job has got through; zero after one has
	warmUps  map[yubikey.Slot][]byte
	overdue  *time.Timer // for the logout of a card that was left unlocked

	inventory
}

func newOwner(p *Pool, r yubikey.Reader) *owner {
	o := &owner{pool: p, reader: r, turn: make(chan struct{}, 1), inserted: time.Now(), warmUps: make(map[yubikey.Slot][]byte)}
	o.ctx, o.cancel = context.WithCancel(p.ctx)
	o.card.Reader = r.Name
	context.AfterFunc(o.ctx, o.pin.End)
	o.pin.Wipe() // what was typed before was for another insertion
	return o
}

func (o *owner) take(ctx context.Context) error {
	select {
	case o.turn <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (o *owner) give() { <-o.turn }

// do runs job again after a command that failed while the card stayed in.
func (o *owner) do(ctx context.Context, serial uint32, job func(*Session) error) error {
	arrived := time.Now()
	if err := o.take(ctx); err != nil {
		return err
	}
	defer o.give()
	for {
		err := o.try(ctx, serial, job)
		if !Passing(err) {
			o.troubled = time.Time{}
			return err
		}
		// Time spent queueing behind our own jobs is not the other program's fault.
		if o.troubled = cmp.Or(o.troubled, time.Now()); min(time.Since(arrived), time.Since(o.troubled)) >= BusyWait {
			return err
		}
		if err := clock.Sleep(ctx, BusyRetry); err != nil {
			return err
		}
	}
}

func (o *owner) try(ctx context.Context, serial uint32, job func(*Session) error) error {
	if err := o.hold(ctx); errors.Is(err, yubikey.ErrRemoved) {
		return yubikey.ErrAbsent
	} else if err != nil {
		return err
	}
	s := o.session
	defer o.rest()
	if s.device.Serial() != serial {
		return yubikey.ErrAbsent
	}
	o.readIfWanted()
	if s.failed != nil {
		return s.failed
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	s.linger = linger
	defer func(start time.Time) { o.lastJob = time.Since(start) }(time.Now())
	return job(s)
}

// hold makes sure that there is a session with room for a job in its lease.
func (o *owner) hold(ctx context.Context) error {
	if o.ctx.Err() != nil {
		return yubikey.ErrRemoved
	}
	spent := time.Since(o.leased)+o.lastJob > lease
	if o.session != nil && !spent {
		return nil
	}
	o.release()
	if spent {
		if err := clock.Sleep(ctx, gap-time.Since(o.released)); err != nil {
			return err
		}
	}
	if time.Since(o.released) >= gap {
		o.leased = time.Now()
	}
	o.setHeld(true)
	device, err := o.pool.driver.Open(o.snapshot())
	if err != nil {
		o.setHeld(false)
		o.noteFailure(err)
		return err
	}
	o.session = &Session{owner: o, device: device, slots: make(map[yubikey.Slot]Contents)}
	o.identify(device)
	return nil
}

// rest ends a turn: it lets go of the card now, or has a timer do so.
func (o *owner) rest() {
	s := o.session
	if o.idle != nil {
		o.idle.Stop()
	}
	if s.failed != nil {
		o.release()
		o.noteFailure(s.failed)
		return
	}
	// Even with no time to linger, those who are queueing get their turn first.
	var idle *time.Timer
	idle = time.AfterFunc(min(s.linger, lease-time.Since(o.leased)), func() {
		_ = o.take(context.Background())
		defer o.give()
		if o.idle == idle {
			o.release()
		}
	})
	o.idle = idle
}

func (o *owner) release() {
	s := o.session
	if s == nil {
		return
	}
	if wait, needed := o.pin.LogoutIn(); needed && wait > 0 {
		o.logoutAfter(wait)
	} else if needed && s.Logout() != nil {
		o.logoutAfter(5 * BusyRetry)
	}
	s.device.Close()
	o.session, o.released = nil, time.Now()
	o.setHeld(false)
}

func (o *owner) logoutAfter(d time.Duration) {
	if o.overdue != nil {
		o.overdue.Stop()
	}
	o.overdue = time.AfterFunc(d, o.settle)
}

// settle leaves the card free, and logged out if that is due. If another program
// has it, settle tries again until that works or the card is gone.
func (o *owner) settle() {
	_ = o.take(context.Background())
	defer o.give()
	if _, needed := o.pin.LogoutIn(); needed && o.session == nil && o.hold(o.ctx) != nil && o.ctx.Err() == nil {
		o.logoutAfter(5 * BusyRetry)
	}
	o.release()
}

// retire is called once the card has left its reader.
func (o *owner) retire() {
	o.cancel()
	o.noteFailure(yubikey.ErrRemoved)
	go o.settle()
}
