package card

import (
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

// logoutRetry is the pause before another try at a logout that could not be made.
const logoutRetry = 5 * BusyRetry

// An owner is in charge of one card, from its insertion to its removal.
//
//	       job: open                   job: reuse
//	free ─────────────▶ held ◀──────────────────────┐
//	  ▲                  │ └────────────────────────┘
//	  └──────────────────┘
//	   log out, close: after linger, at the end of the lease, or on LetGo
//
// After a PIN with a TTL of 0, or another program's unlock, the card is closed without the
// logout, and stays unlocked for pin.Grace:
//
//	        close                          5 s are over: open, log out, close
//	held ◀────────▶ free and unlocked ─────────────────────────────────────────▶ free
//	      job: open
type owner struct {
	pool     *Pool
	reader   yubikey.Reader
	inserted time.Time
	ctx      context.Context // ends when the card is gone
	cancel   context.CancelFunc
	pin      pin.Keeper

	// Whoever has sent to turn may use the fields below it. Go wakes blocked
	// senders in order, which makes the queue fair.
	turn         chan struct{}
	session      *Session      // nil while the card is free
	leaseStart   time.Time     // since when no other program had a chance
	released     time.Time     // when we last let go
	lastJobTook  time.Duration // a guess at the next one's length
	failingSince time.Time     // since when no job has got through; zero after one has
	releaseTimer *time.Timer
	logoutTimer  *time.Timer // for a card that was let go unlocked

	inventory
}

func newOwner(p *Pool, r yubikey.Reader) *owner {
	o := &owner{
		pool:     p,
		reader:   r,
		inserted: time.Now(),
		turn:     make(chan struct{}, 1),
	}
	o.ctx, o.cancel = context.WithCancel(p.ctx)
	o.card.Reader = r.Name
	o.warmUps = make(map[yubikey.Slot][]byte)
	context.AfterFunc(o.ctx, o.pin.End)
	if !p.starting {
		o.pin.Wipe() // what was typed before was for another insertion, or has been wiped
	}
	return o
}

func (o *owner) awaitTurn(ctx context.Context) error {
	select {
	case o.turn <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (o *owner) endTurn() { <-o.turn }

// do runs job in its turn. It starts over while another program has the card, and
// after a command that failed while the card stayed in.
func (o *owner) do(ctx context.Context, serial uint32, job func(*Session) error) error {
	arrived := time.Now()
	if err := o.awaitTurn(ctx); err != nil {
		return err
	}
	defer o.endTurn()
	for {
		err := o.runOnce(ctx, serial, job)
		if !Passing(err) {
			o.failingSince = time.Time{}
			return err
		}
		if o.failingSince.IsZero() {
			o.failingSince = time.Now()
		}
		// Time spent queueing behind our own jobs is not the other program's fault.
		waited := min(time.Since(arrived), time.Since(o.failingSince))
		if waited >= BusyWait {
			return err
		}
		if err := clock.Sleep(ctx, BusyRetry); err != nil {
			return err
		}
	}
}

func (o *owner) runOnce(ctx context.Context, serial uint32, job func(*Session) error) error {
	err := o.hold(ctx)
	if errors.Is(err, yubikey.ErrRemoved) {
		return yubikey.ErrAbsent
	}
	if err != nil {
		return err
	}
	defer o.scheduleRelease()

	s := o.session
	if s.device.Serial() != serial {
		return yubikey.ErrAbsent
	}
	o.readForListings()
	if s.failed != nil {
		return s.failed
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	s.linger = linger
	start := time.Now()
	err = job(s)
	o.lastJobTook = time.Since(start)
	return err
}

// hold makes sure that there is a session with room for a job in its lease.
func (o *owner) hold(ctx context.Context) error {
	if o.ctx.Err() != nil {
		return yubikey.ErrRemoved
	}
	leaseOver := time.Since(o.leaseStart)+o.lastJobTook > lease
	if o.session != nil && !leaseOver {
		return nil
	}
	o.release()
	if leaseOver {
		if err := clock.Sleep(ctx, gap-time.Since(o.released)); err != nil {
			return err
		}
	}
	if time.Since(o.released) >= gap {
		o.leaseStart = time.Now()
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

// scheduleRelease ends each use of a session. It lets go of a card that has failed
// at once, and has a timer do so for any other.
func (o *owner) scheduleRelease() {
	s := o.session
	if o.releaseTimer != nil {
		o.releaseTimer.Stop()
	}
	if s.failed != nil {
		o.release()
		o.noteFailure(s.failed)
		return
	}
	// Even with no time to linger, those who are queueing get their turn first.
	var timer *time.Timer
	timer = time.AfterFunc(min(s.linger, lease-time.Since(o.leaseStart)), func() {
		_ = o.awaitTurn(context.Background())
		defer o.endTurn()
		if usedSince := o.releaseTimer != timer; !usedSince {
			o.release()
		}
	})
	o.releaseTimer = timer
}

// release is the only place that lets go of the card. A card that needs a logout
// gets it here, or else a timer is set for it.
func (o *owner) release() {
	s := o.session
	if s == nil {
		return
	}
	wait, needsLogout := o.pin.LogoutIn()
	if needsLogout && wait > 0 {
		o.logoutAfter(wait)
	} else if needsLogout {
		if err := s.Logout(); err != nil {
			o.logoutAfter(logoutRetry)
		}
	}
	s.device.Close()
	o.session = nil
	o.released = time.Now()
	o.setHeld(false)
}

func (o *owner) logoutAfter(d time.Duration) {
	if o.logoutTimer != nil {
		o.logoutTimer.Stop()
	}
	o.logoutTimer = time.AfterFunc(d, o.logOutAndRelease)
}

// logOutAndRelease leaves the card free, and logged out if that is due. If another
// program has the card, it tries again until that works or the card is gone.
func (o *owner) logOutAndRelease() {
	_ = o.awaitTurn(context.Background())
	defer o.endTurn()
	_, needsLogout := o.pin.LogoutIn()
	if needsLogout && o.session == nil {
		err := o.hold(o.ctx)
		if stillPluggedIn := o.ctx.Err() == nil; err != nil && stillPluggedIn {
			o.logoutAfter(logoutRetry)
		}
	}
	o.release()
}

// removed is called once the card has left its reader.
func (o *owner) removed() {
	o.cancel()
	o.noteFailure(yubikey.ErrRemoved)
	go o.logOutAndRelease()
}
