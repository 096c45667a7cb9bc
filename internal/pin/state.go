// Package pin holds one card's PIN, and decides whether a request may sign at once,
// with the cached PIN, or only after a prompt. state.go makes the decisions, and store.go
// holds the secrets.
//
// The cached PIN is wiped:
//
//   - when its TTL ends, by a timer in package cache;
//   - when the card rejects any PIN, in [Store.RecordVerify] and [Store.RecordTries];
//   - by [Store.Wipe]: at `hwagent lock`, `ssh-add -D` or `-x`, SIGHUP, the screen lock
//     and exit, which all reach pivagent's WipePINs or the pool's Close; when the
//     machine has slept; and when the card turns out to be blocked;
//   - by [Store.WipeAll]: when the card is removed or swapped, or pcscd is lost.
package pin

import (
	"cmp"
	"time"

	"hwagent/cache"
	"hwagent/internal/yubikey"
)

// GracePeriod is how long a card stays unlocked after a PIN that is not cached, so that one tsh
// command causes only one prompt.
const GracePeriod = 5 * time.Second

// A State is everything that is known about one card's PIN. It has no lock, does no I/O and holds
// no secret. In the diagrams, each label names the method that makes the transition. The card's
// states are:
//
//	        accepted, foundUnlocked            wiped, refused, time is up
//	locked ─────────────────────────▶ unlocked ──────────────────────────▶ unlocked, but
//	 ▲ ▲     rejected, loggedOut         │                                 not to be used
//	 │ └─────────────────────────────────┘            loggedOut                  │
//	 └───────────────────────────────────────────────────────────────────────────┘
//
// The cache changes independently:
//
//	            accepted, with a TTL
//	empty ─────────────────────────────▶ cached
//	  ▲    wiped, rejected, time is up     │
//	  └────────────────────────────────────┘
type State struct {
	needsLogout    bool       // true if the card is unlocked, or may be
	usable         cache.Term // while it runs, requests may sign with the unlocked card
	logoutDeferred cache.Term // while it runs, the card may be released without a logout
	externalUnlock bool       // true if another program unlocked the card
	graceUnused    bool       // true if usable is a grace period in which nothing has been signed yet
	// verifyUnused means that no signature has followed the agent's last VERIFY. Until one does,
	// any program could sign once with a key whose PIN policy is "always".
	verifyUnused bool

	cached  cache.Term // the term of the PIN in the cache
	wipedAt time.Time

	// triesBeforeLostResponse is the card's retry counter before a VERIFY whose response was lost,
	// or 0.
	triesBeforeLostResponse int
	// inferredPolicies holds the PIN policies that the card does not report, but has revealed by
	// refusing to sign.
	inferredPolicies map[yubikey.Slot]yubikey.Policy
}

// A Request has the facts about a signing request that the decisions depend on.
type Request struct {
	Slot   yubikey.Slot
	Policy yubikey.Policy // the key's PIN policy
	TTL    time.Duration  // the maximum age of a PIN that the request may use
	// HasCardAccess means that the caller could also use the card directly, as tsh can.
	HasCardAccess bool
	// AfterPrompt means that the request has waited for a prompt, and is now being retried.
	AfterPrompt bool
}

// An Attempt is a PIN that is being sent to the card.
type Attempt struct {
	PIN   []byte
	Term  cache.Term
	Tries int // the card's retry counter before the attempt
	// OneUse means that the PIN is for a key with PIN policy "always", so there is no point in
	// leaving the card unlocked.
	OneUse bool
}

// A Step is what to try first.
type Step int

// The steps. After Sign or Probe the card may still refuse, and then the PIN is needed too.
const (
	Sign   Step = iota // sign without sending a PIN
	Probe              // log out and sign, because only a locked card shows whether the key needs a PIN
	Verify             // send the cached PIN if maySend allows it, and otherwise prompt
)

// The following methods make decisions, and do not change the state.

// firstStep returns what a request should try first.
func (s *State) firstStep(r Request) Step {
	policy := cmp.Or(r.Policy, s.inferredPolicies[r.Slot])
	recentlyUnlocked := s.usable.Covers(cmp.Or(r.TTL, GracePeriod))
	unlockedForCaller := r.HasCardAccess || !s.externalUnlock
	switch {
	case policy == yubikey.Never:
		return Sign
	case policy == yubikey.Always:
		return Verify
	case recentlyUnlocked && unlockedForCaller:
		return Sign
	case policy == yubikey.Unknown && !s.cached.Covers(r.TTL):
		return Probe
	}
	return Verify
}

// maySend reports whether the cached PIN may be sent to a card that has the given number of tries
// left. The last try is never spent from the cache.
func (s *State) maySend(r Request, tries int) bool {
	maxAge := r.TTL
	// The PIN was typed for this request too. The request could have used the unlocked card for the
	// grace period, had the card not been logged out meanwhile, so it may use the PIN for that
	// long.
	if r.TTL == 0 && r.AfterPrompt && r.Policy != yubikey.Always {
		maxAge = GracePeriod
	}
	return tries > 1 && s.cached.Covers(maxAge)
}

// needsNoPrompt reports whether a request can be served without a prompt. A prompt is still needed
// if the card turns out to have only one try left, or a different PIN.
func (s *State) needsNoPrompt(r Request) bool {
	return r.Policy == yubikey.Never || s.cached.Covers(r.TTL)
}

// mayUseExternalUnlock reports whether to check if another program has left the card unlocked. The
// agent's own expired unlock is never mistaken for another program's.
func (s *State) mayUseExternalUnlock(r Request) bool {
	unlockWouldServe := r.Policy != yubikey.Never && r.Policy != yubikey.Always
	noOwnUnlockOrPIN := !s.needsLogout && !s.cached.Covers(r.TTL)
	return r.HasCardAccess && unlockWouldServe && noOwnUnlockOrPIN
}

// wipedSince reports whether there has been a wipe since the given time of entry.
func (s *State) wipedSince(entered time.Time) bool { return entered.Before(s.wipedAt) }

// logoutDelay reports whether the card needs a logout, and how long that may be delayed. An unused
// VERIFY is left on the card only if its PIN was entered for that purpose: with a TTL of 0, for a
// request that is still to come.
func (s *State) logoutDelay() (time.Duration, bool) {
	verifyStartedGrace := s.logoutDeferred == s.usable
	if s.verifyUnused && !verifyStartedGrace {
		return 0, s.needsLogout
	}
	return s.logoutDeferred.Left(), s.needsLogout
}

// needsSignature reports whether a signature must use up the last VERIFY before the card can be
// released for a grace period.
func (s *State) needsSignature() bool {
	return s.verifyUnused && (s.graceUnused || s.logoutDeferred.Left() > 0)
}

// The following methods record events.

// accepted records that the card accepted a PIN. It reports whether that PIN should be cached.
func (s *State) accepted(a Attempt) (shouldCache bool) {
	s.needsLogout = true
	s.verifyUnused = true
	s.triesBeforeLostResponse = 0
	if s.wipedSince(a.Term.Entered) {
		s.logoutDeferred = cache.Term{}
		return false // A wipe since the PIN was entered applies to it too.
	}
	if s.externalUnlock {
		s.externalUnlock = false
		s.logoutDeferred = cache.Term{} // That delay was granted for the other program's unlock, not for this PIN.
	}

	if a.Term.TTL > 0 {
		s.usable = a.Term
		s.graceUnused = false
		alreadyCached := a.Term == s.cached
		s.cached = a.Term
		return !alreadyCached
	}
	s.usable = cache.Term{Entered: a.Term.Entered, TTL: GracePeriod}
	s.graceUnused = true
	if !a.OneUse {
		s.logoutDeferred = s.usable
	}
	return false
}

// foundUnlocked records that another program has left the card unlocked. It is treated as if the
// PIN had been typed now, with a TTL of 0.
func (s *State) foundUnlocked() {
	s.accepted(Attempt{Term: cache.Term{Entered: time.Now()}})
	s.externalUnlock = true
	s.verifyUnused = false
}

// signed records a signature, which uses up the last VERIFY. The first signature restarts the grace
// period, because it may have waited for a touch.
func (s *State) signed() {
	s.verifyUnused = false
	if !s.graceUnused {
		return
	}
	s.graceUnused = false
	restarted := cache.Term{Entered: time.Now(), TTL: s.usable.TTL}
	if s.logoutDeferred == s.usable {
		s.logoutDeferred = restarted
	}
	s.usable = restarted
}

// rejected records that the card rejected a PIN, which also locks the card.
func (s *State) rejected() {
	s.wiped()
	s.loggedOut()
}

// unanswered records a VERIFY whose response was lost. It may have unlocked the card, or cost a
// try.
func (s *State) unanswered(a Attempt) {
	s.needsLogout = true
	s.verifyUnused = true
	s.usable = cache.Term{}
	s.triesBeforeLostResponse = a.Tries
}

// triesRead records a reading of the card's retry counter. It reports whether the counter shows
// that the card rejected the PIN whose response was lost.
func (s *State) triesRead(tries int) (wasRejected bool) {
	wasRejected = tries < s.triesBeforeLostResponse
	s.triesBeforeLostResponse = 0
	if wasRejected {
		earlierWipe := s.wipedAt
		s.wiped()
		s.wipedAt = earlierWipe // The rejection happened earlier, so it must not invalidate a PIN that was just typed.
	}
	return wasRejected
}

// refused records that the card would not sign without the PIN. If the card reports that it is
// unlocked all the same, the key needs the PIN every time.
func (s *State) refused(r Request, saysUnlocked bool) {
	s.verifyUnused = false
	s.usable = cache.Term{}
	if r.Policy != yubikey.Unknown {
		return
	}
	if s.inferredPolicies == nil {
		s.inferredPolicies = make(map[yubikey.Slot]yubikey.Policy)
	}
	if saysUnlocked {
		s.inferredPolicies[r.Slot] = yubikey.Always
	} else if s.inferredPolicies[r.Slot] == yubikey.Unknown {
		s.inferredPolicies[r.Slot] = yubikey.Once
	}
}

// loggedOut records that the card is locked.
func (s *State) loggedOut() {
	s.needsLogout = false
	s.verifyUnused = false
	s.usable = cache.Term{}
}

// wiped revokes everything that a PIN allowed. If the card is unlocked, it needs a logout at once.
func (s *State) wiped() {
	*s = State{needsLogout: s.needsLogout, inferredPolicies: s.inferredPolicies, wipedAt: time.Now()}
}
