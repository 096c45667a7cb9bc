package pivagent

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"hwagent/internal/card"
	"hwagent/internal/pin"
	"hwagent/internal/platform/clock"
	"hwagent/internal/yubikey"
)

const (
	maxPending = 1000 // requests at once, over all endpoints

	touchNoticeAfter = 200 * time.Millisecond
	// A card gives the same answer to a missing PIN and to a missed touch. One that
	// comes sooner than touchWaited is for the PIN, and one after touchTimeout is not.
	touchWaited  = 500 * time.Millisecond
	touchTimeout = 14 * time.Second

	insertWait = 30 * time.Second
	insertPoll = 100 * time.Millisecond
	noticeLife = 20 * time.Second // of a notice that nothing else ends
)

// errNeedPIN is how an attempt says that only the person can help.
var errNeedPIN = errors.New("the PIN is needed")

// A job is a request on its way to a signature.
type job struct {
	*Request
	need pin.Need // its TTL is the request's, within our limits

	// Set by an attempt:
	key       yubikey.Key
	tries     int // with errNeedPIN
	signature []byte
	cached    bool // the PIN was, when the signature was made
}

// Sign returns a signature that was verified against r.PublicKey, or an *Error.
// It prompts if it must, and logs one line either way.
func (a *Agent) Sign(ctx context.Context, r *Request) ([]byte, error) {
	use := Use{Origin: r.Origin, Serial: r.Serial, Slot: r.Slot, Started: time.Now()}
	j := &job{Request: r, need: pin.Need{Slot: r.slot(), TTL: a.limit(r.TTL), Direct: r.Origin.Endpoint == "grpc" && r.Origin.local()}}
	use.Err = explain(a.sign(ctx, j), r.Serial)
	if use.Err == nil && r.Origin.Forwarded != "" {
		use.warning = a.warnForwarded(j)
	}
	a.Record(use)
	if use.Err != nil {
		return nil, use.Err
	}
	return j.signature, nil
}

func (a *Agent) sign(ctx context.Context, j *job) error {
	defer a.pending.Add(-1)
	if a.pending.Add(1) > maxPending {
		return refuse(Overloaded, fmt.Sprintf("too many requests: %d are waiting already", maxPending))
	}
	if a.locked.Load() {
		return ErrLocked
	}
	if err := j.validate(); err != nil {
		return err
	}
	if err := a.admitForwarded(ctx, j); err != nil {
		return err
	}
	for {
		seen := a.promptsEnded()
		err := a.withCard(ctx, j, func(s *card.Session) error { return a.attempt(s, j) })
		if !errors.Is(err, errNeedPIN) {
			return err
		}
		if err = a.awaitPrompt(ctx, j, seen); !errors.Is(err, errTryAgain) {
			return err
		}
		if err := awaitResume(ctx, j.Origin.PID); err != nil {
			return err
		}
		j.need.Prompted = true
	}
}

// withCard runs do on the request's card, which it may ask the person to insert.
func (a *Agent) withCard(ctx context.Context, j *job, do func(*card.Session) error) error {
	err := a.cards.Do(ctx, j.Serial, do)
	if !j.WaitForCard || !errors.Is(err, yubikey.ErrAbsent) {
		return err
	}
	dismiss := a.prompter(j.Origin).Notify(j.Origin.PID, fmt.Sprintf("Please insert YubiKey %d", j.Serial), j.Origin.Describe())
	defer dismiss()
	for start := time.Now(); errors.Is(err, yubikey.ErrAbsent) && time.Since(start) < insertWait; {
		if err := clock.Sleep(ctx, insertPoll); err != nil {
			return err
		}
		err = a.cards.Do(ctx, j.Serial, func(s *card.Session) error {
			dismiss()
			return do(s)
		})
	}
	return err
}

// attempt signs if that is possible without asking for the PIN.
func (a *Agent) attempt(s *card.Session, j *job) error {
	c, err := a.prepare(s, j)
	if err != nil {
		return err
	}
	if s.PIN().MayBorrow(j.need) {
		if verified, err := s.Verified(); err != nil {
			return err
		} else if verified {
			s.PIN().Borrowed()
		}
	}
	step := s.PIN().First(j.need)
	if step == pin.Probe {
		if err := s.Logout(); err != nil {
			return err
		}
	}
	if step != pin.Verify {
		if err := a.signAsItIs(s, c, j); !errors.Is(err, errNeedPIN) {
			return err
		}
	}
	if err = a.verifyCached(s, j); errors.Is(err, errNeedPIN) {
		s.Reread(c.Slot) // nobody is asked for the sake of a key that is gone
		_, gone := a.prepare(s, j)
		return cmp.Or(gone, err)
	}
	if err != nil {
		return err
	}
	return missedTouch(a.signOnCard(s, c, j), c)
}

// signAsItIs signs with no VERIFY before it, and returns errNeedPIN if the card
// refuses for want of one. Firmware 4 and early 5 wait for the touch before they
// do, so the time alone does not tell.
func (a *Agent) signAsItIs(s *card.Session, c card.Contents, j *job) error {
	start := time.Now()
	err := a.signOnCard(s, c, j)
	took := time.Since(start)
	if !errors.Is(err, yubikey.ErrNotAllowed) || c.Key.PIN == yubikey.Never || took >= touchTimeout {
		return missedTouch(err, c)
	}
	verified, askErr := s.Verified()
	if askErr != nil {
		return askErr
	}
	if verified && took >= touchWaited && c.Key.PIN == yubikey.Once && c.Key.Touch != yubikey.Never {
		return missedTouch(err, c)
	}
	s.PIN().Refused(j.need, verified)
	return errNeedPIN
}

// prepare makes the checks that come before every use of the card.
func (a *Agent) prepare(s *card.Session, j *job) (card.Contents, error) {
	if a.locked.Load() {
		return card.Contents{}, ErrLocked
	}
	a.noticeSleep()
	c, err := a.checkSlot(s, j.Request)
	j.key, j.need.Policy = c.Key, c.Key.PIN
	return c, err
}

// signOnCard sends the signing command, unless the card has answered it before.
func (a *Agent) signOnCard(s *card.Session, c card.Contents, j *job) (err error) {
	// tsh throws the warm-up's signature away. It only wants the person to have
	// been asked, which for a key without touch is over by now.
	warmUp := c.Key.Touch == yubikey.Never && bytes.Equal(j.Digest, make([]byte, 64))
	signature := s.WarmUps()[c.Slot]
	valid := warmUp && j.verifies(signature)
	if !valid {
		if c.Key.Touch != yubikey.Never {
			defer a.noticeTouch(j)()
		}
		signature, err = s.Sign(c, j.PublicKey, j.Digest, j.Opts)
		valid = err == nil && j.verifies(signature)
	}
	switch {
	case a.locked.Load(): // while the card waited for a touch
		return ErrLocked
	case card.Passing(err):
		return err
	case valid:
		if warmUp {
			s.WarmUps()[c.Slot] = signature
		}
		if c.Key.PIN != yubikey.Never {
			s.PIN().Signed()
		}
		j.signature, j.cached = bytes.Clone(signature), s.PIN().Left() > 0
		return nil
	}
	// The key may have been replaced without its marker.
	s.Reread(c.Slot)
	if _, gone := a.checkSlot(s, j.Request); OutcomeOf(gone) == WrongKey {
		return gone
	}
	return cmp.Or(err, refuse(WrongKey, fmt.Sprintf("the signature from slot %s does not match the requested public key", c.Slot)))
}

// missedTouch reads the card's refusal when a missing PIN cannot be the cause.
func missedTouch(err error, c card.Contents) error {
	if errors.Is(err, yubikey.ErrNotAllowed) && c.Key.Touch != yubikey.Never {
		return refuse(MissedTouch, "the YubiKey was not touched in time\ntry again, and touch it while it blinks")
	}
	return err
}

// noticeTouch asks for a touch unless done is called first.
func (a *Agent) noticeTouch(j *job) (done func()) {
	shown := make(chan func(), 1)
	timer := time.AfterFunc(touchNoticeAfter, func() {
		shown <- a.prompter(j.Origin).Notify(j.Origin.PID, "Touch your YubiKey", j.describe())
	})
	return func() {
		if !timer.Stop() {
			(<-shown)()
		}
	}
}

// announce shows a notice that goes away by itself.
func (a *Agent) announce(caller int, title, text string) {
	time.AfterFunc(noticeLife, a.config.Prompter.Notify(caller, title, text))
}
