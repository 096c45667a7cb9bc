package card

import (
	"context"
	"errors"
	"time"

	"hwagent/internal/pin"
	"hwagent/internal/platform/clock"
	"hwagent/internal/yubikey"
)

// tsh opens a card by trying every 50 ms for one second. So the agent never holds the card much
// longer than lease, and then leaves it free for leaseGap, which is longer than tsh's pause.
const (
	linger   = 200 * time.Millisecond // how long the card is held after a job, in case another follows
	lease    = 850 * time.Millisecond
	leaseGap = 65 * time.Millisecond
)

// BusyWait is how long to wait for a card that another program holds, and BusyRetry is the pause
// between attempts.
const (
	BusyWait  = 5 * time.Second
	BusyRetry = 20 * time.Millisecond
)

// logoutRetry is the pause before a failed logout is attempted again.
const logoutRetry = 5 * BusyRetry

// An owner manages one card, from its insertion to its removal.
//
//	       job: open                   job: reuse
//	free ─────────────▶ held ◀──────────────────────┐
//	  ▲                  │ └────────────────────────┘
//	  └──────────────────┘
//	   log out, close: after linger, at the end of the lease, or on LetGo
//
// After a PIN with a TTL of 0, or another program's unlock, the card is closed without the
// logout, and stays unlocked for pin.GracePeriod:
//
//	        close                          5 s are over: open, log out, close
//	held ◀────────▶ free and unlocked ─────────────────────────────────────────▶ free
//	      job: open
type owner struct {
	pool     *Pool
	reader   yubikey.Reader
	inserted time.Time
	ctx      context.Context // done when the card is removed
	cancel   context.CancelFunc
	pin      pin.Store

	// jobLock is a mutex that is locked by sending to it. It guards the fields below. Go wakes
	// blocked senders in order, which makes the queue fair.
	jobLock         chan struct{}
	session         *Session      // nil while the card is free
	leaseStart      time.Time     // when other programs last had a chance to open the card
	released        time.Time     // when the card was last released
	lastJobDuration time.Duration // used as an estimate for the next job
	failingSince    time.Time     // when jobs began to fail temporarily; zero after one gets through
	releaseTimer    *time.Timer
	logoutTimer     *time.Timer // logs out a card that was released while unlocked

	inventory
}

func newOwner(p *Pool, r yubikey.Reader) *owner {
	o := &owner{
		pool:     p,
		reader:   r,
		inserted: time.Now(),
		jobLock:  make(chan struct{}, 1),
	}
	o.ctx, o.cancel = context.WithCancel(p.ctx)
	o.card.Reader = r.Name
	o.warmUps = make(map[yubikey.Slot][]byte)
	context.AfterFunc(o.ctx, o.pin.WipeAll)
	if !p.starting {
		o.pin.Wipe() // A PIN that was typed earlier was for another insertion, or has been wiped.
	}
	return o
}

func (o *owner) lockJobs(ctx context.Context) error {
	select {
	case o.jobLock <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (o *owner) unlockJobs() { <-o.jobLock }

// do queues for the card and runs job. It retries while another program has the card, and after a
// command that failed although the card stayed in its reader.
func (o *owner) do(ctx context.Context, serial uint32, job func(*Session) error) error {
	arrived := time.Now()
	if err := o.lockJobs(ctx); err != nil {
		return err
	}
	defer o.unlockJobs()
	for {
		err := o.runOnce(ctx, serial, job)
		if !Passing(err) {
			o.failingSince = time.Time{}
			return err
		}
		if o.failingSince.IsZero() {
			o.failingSince = time.Now()
		}
		// Time spent queueing behind the agent's own jobs does not count as waiting for the other
		// program.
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
	err := o.acquire(ctx)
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
	o.lastJobDuration = time.Since(start)
	return err
}

// acquire makes sure that there is a session, and that its lease has time left for another job.
func (o *owner) acquire(ctx context.Context) error {
	if o.ctx.Err() != nil {
		return yubikey.ErrRemoved
	}
	leaseOver := time.Since(o.leaseStart)+o.lastJobDuration > lease
	if o.session != nil && !leaseOver {
		return nil
	}
	o.release()
	if leaseOver {
		if err := clock.Sleep(ctx, leaseGap-time.Since(o.released)); err != nil {
			return err
		}
	}
	if time.Since(o.released) >= leaseGap {
		o.leaseStart = time.Now()
	}

	o.setHeld(true)
	device, err := o.pool.driver.Open(o.snapshot())
	if err != nil {
		o.setHeld(false)
		o.recordFailure(err)
		return err
	}
	o.session = &Session{owner: o, device: device, slots: make(map[yubikey.Slot]Contents)}
	o.identify(device)
	return nil
}

// scheduleRelease is called after each use of a session. It releases the card at once if the
// session has failed, and otherwise sets a timer to release it.
func (o *owner) scheduleRelease() {
	s := o.session
	if o.releaseTimer != nil {
		o.releaseTimer.Stop()
	}
	if s.failed != nil {
		o.release()
		o.recordFailure(s.failed)
		return
	}
	// Even if linger is 0, the timer queues behind the jobs that are already waiting.
	var timer *time.Timer
	timer = time.AfterFunc(min(s.linger, lease-time.Since(o.leaseStart)), func() {
		_ = o.lockJobs(context.Background())
		defer o.unlockJobs()
		if usedSince := o.releaseTimer != timer; !usedSince {
			o.release()
		}
	})
	o.releaseTimer = timer
}

// release is the only place that closes the card. If the card needs a logout, release either does
// it now or sets a timer for it.
func (o *owner) release() {
	s := o.session
	if s == nil {
		return
	}
	wait, needsLogout := o.pin.LogoutDelay()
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

// logOutAndRelease releases the card, and logs it out if that is due. If another program has the
// card, it retries until that works or the card is removed.
func (o *owner) logOutAndRelease() {
	_ = o.lockJobs(context.Background())
	defer o.unlockJobs()
	_, needsLogout := o.pin.LogoutDelay()
	if needsLogout && o.session == nil {
		err := o.acquire(o.ctx)
		if stillPluggedIn := o.ctx.Err() == nil; err != nil && stillPluggedIn {
			o.logoutAfter(logoutRetry)
		}
	}
	o.release()
}

// removed is called once the card has left its reader.
func (o *owner) removed() {
	o.cancel()
	o.recordFailure(yubikey.ErrRemoved)
	go o.logOutAndRelease()
}
