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

const maxPending = 1000 // the limit on concurrent requests, over all endpoints

// A validRequest is a Request that has passed validation, with what the agent knows about it before
// it goes to the card. It is passed by value, and no step changes it.
type validRequest struct {
	Request
	ttl         time.Duration // the request's TTL, with the default and the ceiling applied
	afterPrompt bool          // true if the request has waited for a prompt and is now being retried
}

func (req validRequest) forRetry() validRequest {
	return validRequest{Request: req.Request, ttl: req.ttl, afterPrompt: true}
}

// pinRequest returns what package pin needs to know to decide on the request, if it is for key.
func (req validRequest) pinRequest(key yubikey.Key) pin.Request {
	return pin.Request{
		Slot:          req.slot(),
		Policy:        key.PIN,
		TTL:           req.ttl,
		HasCardAccess: req.Origin.trust() == trustCardAccess,
		AfterPrompt:   req.afterPrompt,
	}
}

// A signResult is a verified signature, with the facts that a forwarding warning mentions.
type signResult struct {
	signature []byte
	key       yubikey.Key
	pinCached bool
}

// Sign returns a signature that was verified against r.PublicKey, or an *Error.
// It prompts if it must, and logs one line either way.
func (a *Agent) Sign(ctx context.Context, r *Request) ([]byte, error) {
	use := Use{Origin: r.Origin, Serial: r.Serial, Slot: r.Slot, Started: time.Now()}
	signed, err := a.sign(ctx, r)
	use.Err = toRefusal(err, r.Serial)
	if err == nil && r.Origin.trust() == trustForwarded {
		use.warning = a.warnForwarded(r, signed)
	}
	a.Record(use)
	return signed.signature, use.Err
}

// sign first tries to sign without a prompt, and then prompts for the PIN if necessary. The card is
// free in between, and while the prompt is open.
func (a *Agent) sign(ctx context.Context, r *Request) (signResult, error) {
	pending := a.pending.Add(1)
	defer a.pending.Add(-1)
	if pending > maxPending {
		return signResult{}, errOverloaded
	}
	if a.Suspended() {
		return signResult{}, ErrLocked
	}
	if err := r.validate(); err != nil {
		return signResult{}, err
	}
	if err := a.checkForwarding(ctx, r); err != nil {
		return signResult{}, err
	}

	req := validRequest{Request: *r, ttl: a.effectiveTTL(r.TTL)}
	if signature := a.warmUpWithoutCard(req); signature != nil {
		a.prepareCard(ctx, req)
		return signResult{signature: signature}, nil
	}
	for {
		earlierPrompt := a.prompts.lastEnded(req.Serial)

		signed, err := a.withCard(ctx, req, a.signWithoutPrompt)
		needed, mustAsk := errors.AsType[*pinNeededError](err)
		if !mustAsk {
			return signed, err
		}
		if r.Unattended {
			return signResult{}, errUnattended
		}

		signed, err = a.signWithPrompt(ctx, req, needed.tries, earlierPrompt)
		if !errors.Is(err, errRetry) {
			return signed, err
		}
		if err := awaitResume(ctx, req.Origin.PID); err != nil {
			return signResult{}, err
		}
		req = req.forRetry()
	}
}

// A cardFunc does the work for a request while the card is held.
type cardFunc func(*card.Session, validRequest) (signResult, error)

// withCard queues for the request's card and runs work with it. If the card is absent and the
// request allows waiting, it asks the user to insert the card.
func (a *Agent) withCard(ctx context.Context, req validRequest, work cardFunc) (signResult, error) {
	var signed signResult
	dismissNotification := func() {}
	job := func(s *card.Session) (err error) {
		dismissNotification()
		signed, err = work(s, req)
		return err
	}
	err := a.cards.Do(ctx, req.Serial, job)
	if !req.WaitForCard || !errors.Is(err, yubikey.ErrAbsent) {
		return signed, err
	}

	dismissNotification = a.askToInsert(req)
	defer dismissNotification()
	for start := time.Now(); errors.Is(err, yubikey.ErrAbsent) && time.Since(start) < insertWait; {
		if err := clock.Sleep(ctx, insertPoll); err != nil {
			return signResult{}, err
		}
		err = a.cards.Do(ctx, req.Serial, job)
	}
	return signed, err
}

// signWithoutPrompt signs if that needs no PIN, or if the cached PIN can be used. It returns a
// *pinNeededError if the user must be asked.
func (a *Agent) signWithoutPrompt(s *card.Session, req validRequest) (signResult, error) {
	// Find the key, in a marked slot.
	slot, err := a.checkAgentAndSlot(s, req)
	if err != nil {
		return signResult{}, err
	}

	// Sign at once if the key needs no PIN, or if the card is unlocked and this request may rely on
	// that.
	step, err := firstStep(s, req.pinRequest(slot.Key))
	if err != nil {
		return signResult{}, err
	}
	if step != pin.Verify {
		signed, err := a.signWithoutPIN(s, req, slot)
		if !errors.Is(err, errCardWantsPIN) {
			return signed, err
		}
	}

	// Otherwise unlock the card with the cached PIN, and then sign.
	err = a.sendCachedPIN(s, req, slot)
	if _, mustAsk := errors.AsType[*pinNeededError](err); mustAsk {
		// Read the key again, so that the user is not prompted for a key that has been replaced.
		s.Reread(slot.Slot)
		_, refusal := a.checkAgentAndSlot(s, req)
		return signResult{}, cmp.Or(refusal, err)
	}
	if err != nil {
		return signResult{}, err
	}
	return a.signAfterPIN(s, req, slot)
}

// errCardWantsPIN is returned by signWithoutPIN if the card turns out to need the PIN.
var errCardWantsPIN = errors.New("the card requires the PIN")

// signWithoutPIN signs without sending a PIN first. A card refuses with the same status for a
// missing PIN and for a missed touch, so this function must work out which it was.
func (a *Agent) signWithoutPIN(s *card.Session, req validRequest, slot checkedSlot) (signResult, error) {
	start := time.Now()
	signed, err := a.signAndVerify(s, req, slot)
	took := time.Since(start)
	if !errors.Is(err, yubikey.ErrNotAllowed) {
		return signed, err
	}
	if slot.Key.PIN == yubikey.Never || took >= touchTimeout {
		return signResult{}, asMissedTouch(err, slot)
	}

	// Firmware 4 and early 5 wait for the touch even when they are locked, so a wait
	// alone proves nothing.
	unlocked, err := s.Unlocked()
	if err != nil {
		return signResult{}, err
	}
	hadPIN := unlocked && slot.Key.PIN == yubikey.Once
	if hadPIN && slot.mayNeedTouch() && took >= shortestTouchWait {
		return signResult{}, errMissedTouch
	}
	s.PIN().Refused(req.pinRequest(slot.Key), unlocked)
	return signResult{}, errCardWantsPIN
}

// signAfterPIN signs right after the card has accepted the PIN, as a key with PIN policy "always"
// requires. A refusal can then only mean a missed touch.
func (a *Agent) signAfterPIN(s *card.Session, req validRequest, slot checkedSlot) (signResult, error) {
	signed, err := a.signAndVerify(s, req, slot)
	return signed, asMissedTouch(err, slot)
}

// signAndVerify is the only function that makes the card sign. It verifies every signature against
// the requested key before returning it.
func (a *Agent) signAndVerify(s *card.Session, req validRequest, slot checkedSlot) (signResult, error) {
	signature := warmUpInSession(s, req, slot)
	valid := signature != nil
	var err error
	if !valid {
		signature, err = a.sendDigest(s, req, slot)
		valid = err == nil && req.verifies(signature)
	}
	switch {
	case a.Suspended(): // The agent may have been locked while the card waited for a touch.
		return signResult{}, ErrLocked
	case card.Passing(err), errors.Is(err, errMissedTouch): // The card cannot be queried for a better explanation.
		return signResult{}, err
	case !valid:
		return signResult{}, a.whyNoSignature(s, req, err)
	}

	cacheWarmUp(s, req, slot, signature)
	if slot.Key.PIN != yubikey.Never {
		s.PIN().Signed()
	}
	return signResult{signature: bytes.Clone(signature), key: slot.Key, pinCached: s.PIN().TimeLeft() > 0}, nil
}

// sendDigest sends the signing command, and asks the user for a touch if the card waits for one.
func (a *Agent) sendDigest(s *card.Session, req validRequest, slot checkedSlot) ([]byte, error) {
	dismiss := a.askForTouch(req, slot)
	defer dismiss()
	start := time.Now()
	signature, err := s.Sign(slot.Contents, req.PublicKey, req.Digest, req.Opts)
	if slot.mayNeedTouch() && yubikey.TouchCutOff(err, time.Since(start)) {
		return nil, errMissedTouch
	}
	return signature, err
}

// whyNoSignature explains a signing command that failed with cardErr. If cardErr is nil, the
// command returned a signature that does not verify.
func (a *Agent) whyNoSignature(s *card.Session, req validRequest, cardErr error) error {
	// The key may have been replaced while its marker certificate stayed the same.
	s.Reread(req.slot())
	if _, err := a.checkSlot(s, &req.Request); OutcomeOf(err) == WrongKey {
		return err
	}
	if cardErr != nil {
		return cardErr
	}
	return refuse(WrongKey, fmt.Sprintf("the signature from slot %s does not match the requested public key", req.slot()))
}
