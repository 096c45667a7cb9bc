package pin

import (
	"errors"
	"math"
	"sync"
	"time"

	"github.com/awnumar/memguard"

	"hwagent/cache"
	"hwagent/internal/yubikey"
)

// The keys of a Store's cache.
const (
	acceptedPIN   uint32 = iota
	rejectedPIN          // the last wrong PIN, so that it does not cost a second try
	unansweredPIN        // the last PIN sent, if the card's response was lost; never sent again from here
)

// minUnanswered is how long after its entry an unanswered PIN is kept, if its own TTL is shorter.
// It may be the correct PIN, so it cannot be kept indefinitely as a rejected one is.
const minUnanswered = time.Minute

// anyAge makes the cache apply no limit except the PIN's own term. The State applies the request's
// limit.
const anyAge = math.MaxInt64

// A Store holds one card's PINs, and guards its State with a lock. The State makes every decision.
type Store struct {
	mu        sync.Mutex
	state     State
	secrets   cache.Cache
	triesLeft int // the card's retry counter after it rejected rejectedPIN
}

// FirstStep returns what a request should try first.
func (s *Store) FirstStep(r Request) Step {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state.firstStep(r)
}

// NeedsNoPrompt reports whether the key needs no PIN, or a PIN is cached that the request may use.
func (s *Store) NeedsNoPrompt(r Request) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state.needsNoPrompt(r)
}

// Cached returns the PIN to send to a card that has the given number of tries left, or nil if the
// user must be asked. The caller must destroy the buffer.
func (s *Store) Cached(r Request, tries int) (*memguard.LockedBuffer, cache.Term) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.state.maySend(r, tries) {
		return nil, cache.Term{}
	}
	return s.secrets.Get(acceptedPIN, anyAge)
}

// RecordTries records a reading of the card's retry counter. If the response to the last PIN was
// lost, the counter shows whether the card rejected it.
func (s *Store) RecordTries(tries int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.secrets.Wipe(unansweredPIN)
	wasRejected := s.state.triesRead(tries)
	if !wasRejected {
		return
	}
	s.secrets.Wipe(acceptedPIN)
	if sent, _ := s.secrets.Get(unansweredPIN, anyAge); sent != nil {
		defer sent.Destroy()
		s.recordWrong(sent.Bytes(), tries)
	}
}

// IsKnownWrong reports whether the card has rejected pin, and its retry counter has not changed
// since. Without this check, a script that answers the prompt would spend every try on the same
// PIN.
func (s *Store) IsKnownWrong(pin []byte, tries int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	last, _ := s.secrets.Get(rejectedPIN, anyAge)
	if last == nil {
		return false
	}
	defer last.Destroy()
	return last.EqualTo(pin) && tries == s.triesLeft
}

// RecordVerify records the card's response to a PIN.
func (s *Store) RecordVerify(a Attempt, verifyErr error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.secrets.Wipe(unansweredPIN)
	switch rejection, rejected := errors.AsType[*yubikey.WrongPINError](verifyErr); {
	case rejected:
		s.state.rejected()
		s.recordWrong(a.PIN, max(rejection.Tries, a.Tries-1)) // A status word counts only up to 15.
	case verifyErr != nil:
		s.state.unanswered(a)
		if !s.state.wipedSince(a.Term.Entered) {
			s.secrets.Put(unansweredPIN, a.PIN, cache.Term{Entered: a.Term.Entered, TTL: max(a.Term.TTL, minUnanswered)})
		}
	default:
		s.secrets.Wipe(rejectedPIN)
		shouldCache := s.state.accepted(a)
		if shouldCache {
			s.secrets.Put(acceptedPIN, a.PIN, a.Term)
		}
	}
}

// recordWrong wipes the cached PIN, and remembers pin as wrong.
func (s *Store) recordWrong(pin []byte, triesLeft int) {
	s.secrets.Wipe(acceptedPIN)
	s.secrets.Put(rejectedPIN, pin, cache.Term{Entered: time.Now(), TTL: anyAge})
	s.triesLeft = triesLeft
}

// MayUseExternalUnlock reports whether a request could use a card that another program
// has left unlocked.
func (s *Store) MayUseExternalUnlock(r Request) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state.mayUseExternalUnlock(r)
}

// NeedsSignature reports whether a signature must use up the last VERIFY before the card can be
// released while unlocked.
func (s *Store) NeedsSignature() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state.needsSignature()
}

// FoundUnlocked records that another program has left the card unlocked.
func (s *Store) FoundUnlocked() { s.apply((*State).foundUnlocked) }

// Signed records a signature that needed the PIN.
func (s *Store) Signed() { s.apply((*State).signed) }

func (s *Store) apply(event func(*State)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	event(&s.state)
}

// Refused records that a signature failed because the card needed the PIN, and whether the card
// then reported that it was unlocked.
func (s *Store) Refused(r Request, verified bool) {
	s.apply(func(state *State) { state.refused(r, verified) })
}

// LoggedOut records that the card is locked.
func (s *Store) LoggedOut() { s.apply((*State).loggedOut) }

// Wipe wipes the cached PIN, and invalidates any PIN that was entered before now. The last wrong
// PIN is kept, because otherwise each screen lock would let a script spend another try on it.
func (s *Store) Wipe() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.state.wiped()
	s.secrets.Wipe(acceptedPIN)
	s.secrets.Wipe(unansweredPIN)
}

// WipedSince reports whether there has been a wipe since the given time of entry.
func (s *Store) WipedSince(entered time.Time) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state.wipedSince(entered)
}

// WipeAll is like Wipe, but also wipes the last wrong PIN. It is for a card that was removed.
func (s *Store) WipeAll() {
	s.Wipe()
	s.secrets.Wipe(rejectedPIN)
}

// LogoutDelay reports whether the card needs a logout, and how long that may be delayed.
func (s *Store) LogoutDelay() (wait time.Duration, needed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state.logoutDelay()
}

// TimeLeft returns how long the PIN will stay cached, or 0 if it is not cached.
func (s *Store) TimeLeft() time.Duration { return s.secrets.Left(acceptedPIN) }

// HoldsPIN reports whether a PIN that is correct, or may be, is in memory.
func (s *Store) HoldsPIN() bool { return s.TimeLeft() > 0 || s.secrets.Left(unansweredPIN) > 0 }
