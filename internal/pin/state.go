// Package pin holds one card's PIN, and decides whether a request may sign now,
// with the cached PIN, or only after the person was asked.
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
// and holds no secret. The card and the cache change independently:
//
//	            accepted                     wiped, or the term ends
//	locked ───────────────────▶ unlocked ─────────────────────────────▶ spent
//	 ▲ ▲  rejected, loggedOut      │                                      │
//	 │ └───────────────────────────┘              loggedOut               │
//	 └────────────────────────────────────────────────────────────────────┘
//
//	            accepted, with a TTL
//	 none ───────────────────────────▶ kept
//	   ▲  wiped, rejected, the term ends │
//	   └─────────────────────────────────┘
//
// Only an unlocked card serves, but a spent one needs its logout too.
type State struct {
	needsLogout bool       // unlocked or spent
	unlocked    cache.Term // for which the card serves as it is
	leftOpen    cache.Term // for which it may stay unlocked while it is free
	kept        cache.Term // of the cached PIN
	wipedAt     time.Time
}

// A Need is what a request brings to a decision.
type Need struct {
	Policy yubikey.Policy // the key's
	TTL    time.Duration  // the oldest PIN that may serve
	// Prompted means that the request waited for a prompt that another opened.
	Prompted bool
}

// An Entry is a PIN on its way to the card.
type Entry struct {
	PIN  []byte
	Term cache.Term
	// OneUse means that it is for a key that the card's unlocked state cannot serve.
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

func (s *State) first(n Need) Step {
	switch {
	case n.Policy == yubikey.Never:
		return Sign
	case n.Policy != yubikey.Always && s.unlocked.Covers(cmp.Or(n.TTL, Grace)):
		return Sign
	case n.Policy == yubikey.Unknown:
		return Probe
	}
	return Verify
}

// maySend reports whether the cached PIN may go to a card with so many tries left.
func (s *State) maySend(n Need, tries int) bool {
	// The PIN was typed for this request too, so it counts as the card's unlocked
	// state would, had the card not been logged out for a moment.
	if n.TTL == 0 && n.Prompted && n.Policy != yubikey.Always {
		n.TTL = Grace
	}
	return tries > 1 && s.kept.Covers(n.TTL)
}

// logoutIn returns whether the card needs a logout, and how long that may wait.
func (s *State) logoutIn() (time.Duration, bool) { return s.leftOpen.Left(), s.needsLogout }

// accepted reports whether the PIN is one to put into the cache. A wipe since its
// entry applies to it too.
func (s *State) accepted(e Entry) (store bool) {
	s.needsLogout = true
	if e.Term.Entered.Before(s.wipedAt) {
		return false
	}
	s.unlocked = cache.Term{Entered: e.Term.Entered, TTL: cmp.Or(e.Term.TTL, Grace)}
	if e.Term.TTL == 0 && !e.OneUse {
		s.leftOpen = s.unlocked
	}
	if store = e.Term.TTL > 0 && e.Term != s.kept; store {
		s.kept = e.Term
	}
	return store
}

func (s *State) rejected() {
	s.wiped()
	s.loggedOut()
}

// unanswered is a VERIFY that may have unlocked the card, or cost a try.
func (s *State) unanswered() {
	s.wiped()
	s.needsLogout = true
}

func (s *State) loggedOut() { s.needsLogout, s.unlocked = false, cache.Term{} }

func (s *State) wiped() { *s = State{needsLogout: s.needsLogout, wipedAt: time.Now()} }
