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

const maxPending = 1000 // requests at once, over all endpoints

// A question is a client's request for a signature, not what a prompt asks the person.
// It is valid, and has what the agent knows about it before it goes to the card. It is
// passed by value, and no step changes it.
type question struct {
	Request
	ttl         time.Duration // the request's, with the default and the ceiling applied
	afterPrompt bool          // the request has waited for a prompt, and now starts over
}

func (q question) startingOver() question {
	return question{Request: q.Request, ttl: q.ttl, afterPrompt: true}
}

// need is what the PIN's rules must know to decide on q, if it is for key.
func (q question) need(key yubikey.Key) pin.Need {
	return pin.Need{
		Slot:     q.slot(),
		Policy:   key.PIN,
		TTL:      q.ttl,
		Direct:   q.Origin.standing() == besideCard,
		Prompted: q.afterPrompt,
	}
}

// An answer is the verified signature for a question, not what the person types at a
// prompt. It has what a warning about the signature's use must tell.
type answer struct {
	signature []byte
	key       yubikey.Key
	pinCached bool
}

// Sign returns a signature that was verified against r.PublicKey, or an *Error.
// It prompts if it must, and logs one line either way.
func (a *Agent) Sign(ctx context.Context, r *Request) ([]byte, error) {
	use := Use{Origin: r.Origin, Serial: r.Serial, Slot: r.Slot, Started: time.Now()}
	signed, err := a.sign(ctx, r)
	use.Err = explain(err, r.Serial)
	if err == nil && r.Origin.standing() == forwarded {
		use.warning = a.warnForwarded(r, signed)
	}
	a.Record(use)
	return signed.signature, use.Err
}

// sign tries the card without the person first, and then with a prompt for the PIN.
// The card is free in between, and while the prompt is open.
func (a *Agent) sign(ctx context.Context, r *Request) (answer, error) {
	pending := a.pending.Add(1)
	defer a.pending.Add(-1)
	if pending > maxPending {
		return answer{}, errOverloaded
	}
	if a.Suspended() {
		return answer{}, ErrLocked
	}
	if err := r.validate(); err != nil {
		return answer{}, err
	}
	if err := a.admitForwarded(ctx, r); err != nil {
		return answer{}, err
	}

	q := question{Request: *r, ttl: a.limit(r.TTL)}
	if signature := a.recallWarmUp(q); signature != nil {
		a.prepareCard(ctx, q)
		return answer{signature: signature}, nil
	}
	for {
		earlierPrompt := a.prompts.lastEnded(q.Serial)

		signed, err := a.withCard(ctx, q, a.signWithoutPrompt)
		needed, mustAsk := errors.AsType[*pinNeededError](err)
		if !mustAsk {
			return signed, err
		}
		if r.Unattended {
			return answer{}, errUnattended
		}

		signed, err = a.signWithPrompt(ctx, q, needed.tries, earlierPrompt)
		if !errors.Is(err, errStartOver) {
			return signed, err
		}
		if err := awaitResume(ctx, q.Origin.PID); err != nil {
			return answer{}, err
		}
		q = q.startingOver()
	}
}

// A cardTurn is what is done for a question while the card is held.
type cardTurn func(*card.Session, question) (answer, error)

// withCard queues for the question's card. If that is absent and the question
// allows it, the person is asked to insert it.
func (a *Agent) withCard(ctx context.Context, q question, turn cardTurn) (answer, error) {
	var signed answer
	dismissNotice := func() {}
	job := func(s *card.Session) (err error) {
		dismissNotice()
		signed, err = turn(s, q)
		return err
	}
	err := a.cards.Do(ctx, q.Serial, job)
	if !q.WaitForCard || !errors.Is(err, yubikey.ErrAbsent) {
		return signed, err
	}

	dismissNotice = a.askToInsert(q)
	defer dismissNotice()
	for start := time.Now(); errors.Is(err, yubikey.ErrAbsent) && time.Since(start) < insertWait; {
		if err := clock.Sleep(ctx, insertPoll); err != nil {
			return answer{}, err
		}
		err = a.cards.Do(ctx, q.Serial, job)
	}
	return signed, err
}

// signWithoutPrompt is a request's turn at the card. It returns a *pinNeededError
// if only the person can help.
func (a *Agent) signWithoutPrompt(s *card.Session, q question) (answer, error) {
	// Find the key, in a marked slot.
	slot, err := a.checkAgentAndSlot(s, q)
	if err != nil {
		return answer{}, err
	}

	// Sign at once if the key needs no PIN, or the card is unlocked and may be used so.
	step, err := firstStep(s, q.need(slot.Key))
	if err != nil {
		return answer{}, err
	}
	if step != pin.Verify {
		signed, err := a.signWithoutPIN(s, q, slot)
		if !errors.Is(err, errCardWantsPIN) {
			return signed, err
		}
	}

	// Else unlock the card with the cached PIN, and sign then.
	err = a.sendCachedPIN(s, q, slot)
	if _, mustAsk := errors.AsType[*pinNeededError](err); mustAsk {
		// Nobody is asked for the sake of a key that has been replaced.
		s.Reread(slot.Slot)
		_, refusal := a.checkAgentAndSlot(s, q)
		return answer{}, cmp.Or(refusal, err)
	}
	if err != nil {
		return answer{}, err
	}
	return a.signAfterPIN(s, q, slot)
}

// errCardWantsPIN is how signWithoutPIN says that the card was locked after all.
var errCardWantsPIN = errors.New("the card wants the PIN")

// signWithoutPIN signs with the card as it is. A card refuses with the same status
// for a missing PIN and for a missed touch, so this must find out which it was.
func (a *Agent) signWithoutPIN(s *card.Session, q question, slot checkedSlot) (answer, error) {
	start := time.Now()
	signed, err := a.signAndVerify(s, q, slot)
	took := time.Since(start)
	if !errors.Is(err, yubikey.ErrNotAllowed) {
		return signed, err
	}
	if slot.Key.PIN == yubikey.Never || took >= touchTimeout {
		return answer{}, blameTouch(err, slot)
	}

	// Firmware 4 and early 5 wait for the touch even when they are locked, so a wait
	// alone proves nothing.
	unlocked, err := s.Unlocked()
	if err != nil {
		return answer{}, err
	}
	hadPIN := unlocked && slot.Key.PIN == yubikey.Once
	if hadPIN && slot.mayNeedTouch() && took >= shortestTouchWait {
		return answer{}, errMissedTouch
	}
	s.PIN().Refused(q.need(slot.Key), unlocked)
	return answer{}, errCardWantsPIN
}

// signAfterPIN signs right after the card has accepted the PIN, as a key with PIN
// policy "always" demands. A refusal can then only be for the touch.
func (a *Agent) signAfterPIN(s *card.Session, q question, slot checkedSlot) (answer, error) {
	signed, err := a.signAndVerify(s, q, slot)
	return signed, blameTouch(err, slot)
}

// signAndVerify is the only place that has the card sign. It returns no signature
// that it has not verified against the requested key.
func (a *Agent) signAndVerify(s *card.Session, q question, slot checkedSlot) (answer, error) {
	signature := replayWarmUp(s, q, slot)
	valid := signature != nil
	var err error
	if !valid {
		signature, err = a.sendDigest(s, q, slot)
		valid = err == nil && q.verifies(signature)
	}
	switch {
	case a.Suspended(): // perhaps while the card waited for a touch
		return answer{}, ErrLocked
	case card.Passing(err), errors.Is(err, errMissedTouch): // the card cannot be asked for more
		return answer{}, err
	case !valid:
		return answer{}, a.whyNoSignature(s, q, err)
	}

	keepWarmUp(s, q, slot, signature)
	if slot.Key.PIN != yubikey.Never {
		s.PIN().Signed()
	}
	return answer{signature: bytes.Clone(signature), key: slot.Key, pinCached: s.PIN().Left() > 0}, nil
}

// sendDigest is signAndVerify's command to the card, with the wait for a touch.
func (a *Agent) sendDigest(s *card.Session, q question, slot checkedSlot) ([]byte, error) {
	dismiss := a.askForTouch(q, slot)
	defer dismiss()
	start := time.Now()
	signature, err := s.Sign(slot.Contents, q.PublicKey, q.Digest, q.Opts)
	if slot.mayNeedTouch() && yubikey.TouchCutOff(err, time.Since(start)) {
		return nil, errMissedTouch
	}
	return signature, err
}

// whyNoSignature explains a signing command that failed with cardErr or, if that is
// nil, gave a signature that does not verify.
func (a *Agent) whyNoSignature(s *card.Session, q question, cardErr error) error {
	// The key may have been replaced without its marker.
	s.Reread(q.slot())
	if _, err := a.checkSlot(s, &q.Request); OutcomeOf(err) == WrongKey {
		return err
	}
	if cardErr != nil {
		return cardErr
	}
	return refuse(WrongKey, fmt.Sprintf("the signature from slot %s does not match the requested public key", q.slot()))
}
