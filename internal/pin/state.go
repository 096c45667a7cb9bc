// Package pin holds one card's PIN, and decides whether a request may sign now,
// with the cached PIN, or only after the person was asked.
//
// The cached PIN is wiped:
//
//   - when its TTL ends, by a timer in package cache;
//   - when the card rejects any PIN, in [Keeper.NoteAnswer] and [Keeper.NoteTries];
//   - by [Keeper.Wipe]: at `hwagent lock`, `ssh-add -D` or `-x`, SIGHUP, the screen lock
//     and exit, which all reach pivagent's WipePINs or the pool's Close; when the
//     machine has slept; and when the card turns out to be blocked;
//   - by [Keeper.End]: when the card is taken out or swapped, or pcscd is lost.
package pin

import (
	"cmp"
	"time"

	"hwagent/cache"
	"hwagent/internal/yubikey"
)

// Grace is how long a card stays unlocked after a PIN that is not cached, so
// that one tsh command costs one prompt.
const Grace = 5 * time.Second

// A State is all that is known about one card's PIN. It has no lock, does no I/O
// and holds no secret. Each arrow is the method of that name. The card:
//
//	        accepted, foundUnlocked            wiped, refused, time is up
//	locked ─────────────────────────▶ unlocked ──────────────────────────▶ unlocked, but
//	 ▲ ▲     rejected, loggedOut         │                                 not to be used
//	 │ └─────────────────────────────────┘            loggedOut                  │
//	 └───────────────────────────────────────────────────────────────────────────┘
//
// And the cache, which changes independently:
//
//	            accepted, with a TTL
//	empty ─────────────────────────────▶ cached
//	  ▲    wiped, rejected, time is up     │
//	  └────────────────────────────────────┘
type State struct {
	needsLogout  bool       // the card is unlocked, or may be
	usable       cache.Term // while it runs, requests may sign with the unlocked card
	logoutPutOff cache.Term // while it runs, the card may be let go without a logout
	foreign      bool       // it was another program that unlocked the card
	graceUnused  bool       // usable is a Grace that has served no signature yet
	// verifyUnused means that no signature has followed our last VERIFY. The next one,
	// by any program, could be by a key with PIN policy "always".
	verifyUnused bool

	cached  cache.Term // of the PIN in the cache
	wipedAt time.Time

	// triesBeforeLostAnswer is the card's counter before a VERIFY whose answer was lost, or 0.
	triesBeforeLostAnswer int
	// learned has the PIN policies that the card does not tell, but has shown by refusing.
	learned map[yubikey.Slot]yubikey.Policy
}

// A Need is what a request brings to a decision.
type Need struct {
	Slot   yubikey.Slot
	Policy yubikey.Policy // the key's
	TTL    time.Duration  // the oldest PIN that may serve
	// Direct means that the caller could as well use the card by itself, as tsh can.
	Direct bool
	// Prompted means that the request has waited for a prompt, and now starts over.
	Prompted bool
}

// An Entry is a PIN on its way to the card.
type Entry struct {
	PIN   []byte
	Term  cache.Term
	Tries int // the card's counter before it
	// OneUse means that it is for a key with PIN policy "always", so leaving the card
	// unlocked would serve nobody.
	OneUse bool
}

// A Step is what to try first.
type Step int

// After Sign or Probe the card may still refuse, and then the PIN is needed too.
const (
	Sign   Step = iota // with the card as it is
	Probe              // log out and sign: only a locked card shows whether the key wants a PIN
	Verify             // the cached PIN if maySend allows it, else one from the person
)

// The questions.

func (s *State) first(n Need) Step {
	policy := cmp.Or(n.Policy, s.learned[n.Slot])
	recentlyUnlocked := s.usable.Covers(cmp.Or(n.TTL, Grace))
	unlockedForCaller := n.Direct || !s.foreign
	switch {
	case policy == yubikey.Never:
		return Sign
	case policy == yubikey.Always:
		return Verify
	case recentlyUnlocked && unlockedForCaller:
		return Sign
	case policy == yubikey.Unknown && !s.cached.Covers(n.TTL):
		return Probe
	}
	return Verify
}

// maySend reports whether the cached PIN may go to a card with so many tries left.
// The last try is never spent from the cache.
func (s *State) maySend(n Need, tries int) bool {
	maxAge := n.TTL
	// The PIN was typed for this request too, so it counts as the card's unlocked
	// state would, had the card not been logged out for a moment.
	if n.TTL == 0 && n.Prompted && n.Policy != yubikey.Always {
		maxAge = Grace
	}
	return tries > 1 && s.cached.Covers(maxAge)
}

// needsNoPerson reports whether a request can be served without a prompt, unless the card
// turns out to have one try left, or another PIN.
func (s *State) needsNoPerson(n Need) bool {
	return n.Policy == yubikey.Never || s.cached.Covers(n.TTL)
}

// mayUseForeignUnlock reports whether to ask the card if another program has left it
// unlocked. An unlock of our own whose time is up is never taken for that.
func (s *State) mayUseForeignUnlock(n Need) bool {
	unlockWouldServe := n.Policy != yubikey.Never && n.Policy != yubikey.Always
	nothingOfOurs := !s.needsLogout && !s.cached.Covers(n.TTL)
	return n.Direct && unlockWouldServe && nothingOfOurs
}

// wipedSince reports whether a wipe applies to a PIN that was entered then.
func (s *State) wipedSince(entered time.Time) bool { return entered.Before(s.wipedAt) }

// logoutIn returns whether the card needs a logout, and how long that may wait.
// An unused VERIFY is left on the card only if its PIN was entered for that: with a TTL of 0,
// for the request to come.
func (s *State) logoutIn() (time.Duration, bool) {
	verifyStartedGrace := s.logoutPutOff == s.usable
	if s.verifyUnused && !verifyStartedGrace {
		return 0, s.needsLogout
	}
	return s.logoutPutOff.Left(), s.needsLogout
}

// wantsSignature reports whether a VERIFY must be used up before the card can be let go
// for a Grace.
func (s *State) wantsSignature() bool {
	return s.verifyUnused && (s.graceUnused || s.logoutPutOff.Left() > 0)
}

// The events.

// accepted is the card's yes to a PIN. It reports whether that PIN is to be put into the cache.
func (s *State) accepted(e Entry) (store bool) {
	s.needsLogout = true
	s.verifyUnused = true
	s.triesBeforeLostAnswer = 0
	if s.wipedSince(e.Term.Entered) {
		s.logoutPutOff = cache.Term{}
		return false // a wipe since its entry applies to it too
	}
	if s.foreign {
		s.foreign = false
		s.logoutPutOff = cache.Term{} // that time was not granted for a PIN of ours
	}

	if e.Term.TTL > 0 {
		s.usable = e.Term
		s.graceUnused = false
		alreadyCached := e.Term == s.cached
		s.cached = e.Term
		return !alreadyCached
	}
	s.usable = cache.Term{Entered: e.Term.Entered, TTL: Grace}
	s.graceUnused = true
	if !e.OneUse {
		s.logoutPutOff = s.usable
	}
	return false
}

// foundUnlocked takes a card that another program has left unlocked as if its PIN had
// been typed now, with a TTL of 0.
func (s *State) foundUnlocked() {
	s.accepted(Entry{Term: cache.Term{Entered: time.Now()}})
	s.foreign = true
	s.verifyUnused = false
}

// signed uses up a VERIFY. It starts a Grace anew at its first signature, which may have
// waited for a touch.
func (s *State) signed() {
	s.verifyUnused = false
	if !s.graceUnused {
		return
	}
	s.graceUnused = false
	restarted := cache.Term{Entered: time.Now(), TTL: s.usable.TTL}
	if s.logoutPutOff == s.usable {
		s.logoutPutOff = restarted
	}
	s.usable = restarted
}

// rejected is the card's no to a PIN, which also locks it.
func (s *State) rejected() {
	s.wiped()
	s.loggedOut()
}

// unanswered is a VERIFY that may have unlocked the card, or cost a try.
func (s *State) unanswered(e Entry) {
	s.needsLogout = true
	s.verifyUnused = true
	s.usable = cache.Term{}
	s.triesBeforeLostAnswer = e.Tries
}

// counted is a reading of the card's counter. It reports whether that shows that the card
// rejected the PIN whose answer was lost.
func (s *State) counted(tries int) (wasRejected bool) {
	wasRejected = tries < s.triesBeforeLostAnswer
	s.triesBeforeLostAnswer = 0
	if wasRejected {
		earlierWipe := s.wipedAt
		s.wiped()
		s.wipedAt = earlierWipe // the rejection is not from now, and spares a PIN that is on its way
	}
	return wasRejected
}

// refused is a signature that the card would not make without the PIN. If the card
// says that it is unlocked all the same, the key wants the PIN every time.
func (s *State) refused(n Need, saysUnlocked bool) {
	s.verifyUnused = false
	s.usable = cache.Term{}
	if n.Policy != yubikey.Unknown {
		return
	}
	if s.learned == nil {
		s.learned = make(map[yubikey.Slot]yubikey.Policy)
	}
	if saysUnlocked {
		s.learned[n.Slot] = yubikey.Always
	} else if s.learned[n.Slot] == yubikey.Unknown {
		s.learned[n.Slot] = yubikey.Once
	}
}

func (s *State) loggedOut() {
	s.needsLogout = false
	s.verifyUnused = false
	s.usable = cache.Term{}
}

// wiped ends all that a PIN allowed. A card that is unlocked now needs its logout at once.
func (s *State) wiped() {
	*s = State{needsLogout: s.needsLogout, learned: s.learned, wipedAt: time.Now()}
}
