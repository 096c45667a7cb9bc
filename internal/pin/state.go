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
//	        accepted, borrow             wiped, refused, the term ends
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

	borrowed bool // unlocked is another program's doing
	unused   bool // unlocked is a Grace, and has served no signature yet

	// inDoubt is the card's counter before a VERIFY whose answer was lost, or 0.
	inDoubt int
	// learned has the policies that the card does not tell, but has shown by refusing.
	learned map[yubikey.Slot]yubikey.Policy
}

// A Need is what a request brings to a decision.
type Need struct {
	Slot   yubikey.Slot
	Policy yubikey.Policy // the key's
	TTL    time.Duration  // the oldest PIN that may serve
	// Direct means that the caller could as well use the card by itself, as tsh can.
	Direct bool
	// Prompted means that the request waited for a prompt that another opened.
	Prompted bool
}

// An Entry is a PIN on its way to the card.
type Entry struct {
	PIN   []byte
	Term  cache.Term
	Tries int // the card's counter before it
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
	n.Policy = cmp.Or(n.Policy, s.learned[n.Slot])
	switch {
	case n.Policy == yubikey.Never:
		return Sign
	case n.Policy != yubikey.Always && s.unlocked.Covers(cmp.Or(n.TTL, Grace)) && (n.Direct || !s.borrowed):
		return Sign
	case n.Policy == yubikey.Unknown && !s.kept.Covers(n.TTL):
		return Probe
	}
	return Verify
}

// counted takes the card's counter, and reports whether it shows that the PIN whose
// answer was lost was wrong.
func (s *State) counted(tries int) (rejected bool) {
	if rejected = tries < s.inDoubt; rejected {
		s.wiped()
	}
	return rejected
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
	s.needsLogout, s.inDoubt = true, 0
	if e.Term.Entered.Before(s.wipedAt) {
		return false
	}
	s.unlocked = cache.Term{Entered: e.Term.Entered, TTL: cmp.Or(e.Term.TTL, Grace)}
	if s.borrowed { // that time was not granted for a PIN of ours
		s.leftOpen = cache.Term{}
	}
	if s.borrowed, s.unused = false, e.Term.TTL == 0; s.unused && !e.OneUse {
		s.leftOpen = s.unlocked
	}
	if store = e.Term.TTL > 0 && e.Term != s.kept; store {
		s.kept = e.Term
	}
	return store
}

// mayBorrow reports whether to ask the card if another program has left it unlocked.
// An unlock of our own that is spent is never taken for that.
func (s *State) mayBorrow(n Need) bool {
	return n.Direct && !s.needsLogout && !s.kept.Covers(n.TTL) && n.Policy != yubikey.Never && n.Policy != yubikey.Always
}

// borrow takes such a card as if its PIN had been typed now, with a TTL of 0.
func (s *State) borrow() {
	s.accepted(Entry{Term: cache.Term{Entered: time.Now()}})
	s.borrowed = true
}

// signed starts a Grace anew at its first signature, which may have waited for a touch.
func (s *State) signed() {
	if !s.unused {
		return
	}
	open := s.leftOpen == s.unlocked
	if s.unused, s.unlocked.Entered = false, time.Now(); open {
		s.leftOpen = s.unlocked
	}
}

func (s *State) rejected() {
	s.wiped()
	s.loggedOut()
}

// unanswered is a VERIFY that may have unlocked the card, or cost a try.
func (s *State) unanswered(e Entry) {
	s.needsLogout, s.unlocked, s.inDoubt = true, cache.Term{}, e.Tries
}

// refused is a signature that the card would not make without the PIN, though it
// may say that it is still verified.
func (s *State) refused(n Need, verified bool) {
	if s.unlocked = (cache.Term{}); n.Policy != yubikey.Unknown {
		return
	}
	if s.learned == nil {
		s.learned = make(map[yubikey.Slot]yubikey.Policy)
	}
	if s.learned[n.Slot] = cmp.Or(s.learned[n.Slot], yubikey.Once); verified {
		s.learned[n.Slot] = yubikey.Always
	}
}

func (s *State) loggedOut() { s.needsLogout, s.unlocked = false, cache.Term{} }

func (s *State) wiped() {
	*s = State{needsLogout: s.needsLogout, learned: s.learned, wipedAt: time.Now()}
}
