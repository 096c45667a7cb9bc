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

// The places in a Keeper's cache.
const (
	acceptedPIN   uint32 = iota
	rejectedPIN          // the last one, so that it costs no second try
	unansweredPIN        // the last one sent, if the card's answer was lost. It is never sent from here.
)

// minUnanswered is how long after its entry an unanswered PIN is kept, if its own TTL is
// shorter. It may be the right one, so it cannot stay as a rejected one does.
const minUnanswered = time.Minute

// anyAge has the cache apply no limit but the PIN's own term. The State applies the request's.
const anyAge = math.MaxInt64

// A Keeper is a State with its lock and its secrets. It decides nothing itself.
type Keeper struct {
	mu        sync.Mutex
	state     State
	secrets   cache.Cache
	triesLeft int // after rejectedPIN
}

// First returns what a request should try first.
func (k *Keeper) First(n Need) Step {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.state.first(n)
}

// NeedsNoPerson reports whether the key needs no PIN, or one is cached that may serve.
func (k *Keeper) NeedsNoPerson(n Need) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.state.needsNoPerson(n)
}

// Cached returns the PIN to send to a card with so many tries left, or nil if the
// person must be asked. The caller destroys it.
func (k *Keeper) Cached(n Need, tries int) (*memguard.LockedBuffer, cache.Term) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if !k.state.maySend(n, tries) {
		return nil, cache.Term{}
	}
	return k.secrets.Get(acceptedPIN, anyAge)
}

// NoteTries takes a reading of the card's counter, which shows what a lost answer was.
func (k *Keeper) NoteTries(tries int) {
	k.mu.Lock()
	defer k.mu.Unlock()
	defer k.secrets.Wipe(unansweredPIN)
	wasRejected := k.state.counted(tries)
	if !wasRejected {
		return
	}
	k.secrets.Wipe(acceptedPIN)
	if sent, _ := k.secrets.Get(unansweredPIN, anyAge); sent != nil {
		defer sent.Destroy()
		k.noteWrong(sent.Bytes(), tries)
	}
}

// KnownWrong reports whether the card has rejected pin, with no change to its
// counter since. A script behind the prompt would else spend every try on it.
func (k *Keeper) KnownWrong(pin []byte, tries int) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	last, _ := k.secrets.Get(rejectedPIN, anyAge)
	if last == nil {
		return false
	}
	defer last.Destroy()
	return last.EqualTo(pin) && tries == k.triesLeft
}

// NoteAnswer takes the card's answer to a PIN.
func (k *Keeper) NoteAnswer(e Entry, answer error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.secrets.Wipe(unansweredPIN)
	switch rejection, rejected := errors.AsType[*yubikey.WrongPINError](answer); {
	case rejected:
		k.state.rejected()
		k.noteWrong(e.PIN, max(rejection.Tries, e.Tries-1)) // a status word counts only to 15
	case answer != nil:
		k.state.unanswered(e)
		if !k.state.wipedSince(e.Term.Entered) {
			k.secrets.Put(unansweredPIN, e.PIN, cache.Term{Entered: e.Term.Entered, TTL: max(e.Term.TTL, minUnanswered)})
		}
	default:
		k.secrets.Wipe(rejectedPIN)
		store := k.state.accepted(e)
		if store {
			k.secrets.Put(acceptedPIN, e.PIN, e.Term)
		}
	}
}

// noteWrong wipes the cached PIN, and remembers pin as wrong.
func (k *Keeper) noteWrong(pin []byte, triesLeft int) {
	k.secrets.Wipe(acceptedPIN)
	k.secrets.Put(rejectedPIN, pin, cache.Term{Entered: time.Now(), TTL: anyAge})
	k.triesLeft = triesLeft
}

// MayUseForeignUnlock reports whether a request could use a card that another program
// has left unlocked.
func (k *Keeper) MayUseForeignUnlock(n Need) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.state.mayUseForeignUnlock(n)
}

// WantsSignature reports whether a VERIFY must be used up before the card can be let go
// unlocked.
func (k *Keeper) WantsSignature() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.state.wantsSignature()
}

// FoundUnlocked notes that another program has left the card unlocked.
func (k *Keeper) FoundUnlocked() { k.apply((*State).foundUnlocked) }

// Signed notes a signature that needed the PIN.
func (k *Keeper) Signed() { k.apply((*State).signed) }

func (k *Keeper) apply(event func(*State)) {
	k.mu.Lock()
	defer k.mu.Unlock()
	event(&k.state)
}

// Refused notes that a signature failed for want of the PIN, and whether the card
// then said that it was verified.
func (k *Keeper) Refused(n Need, verified bool) { k.apply(func(s *State) { s.refused(n, verified) }) }

// LoggedOut notes that the card is locked.
func (k *Keeper) LoggedOut() { k.apply((*State).loggedOut) }

// Wipe wipes the PIN, and any that was entered before now. A wrong one stays known,
// or each screen lock would let a script spend another try on it.
func (k *Keeper) Wipe() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.state.wiped()
	k.secrets.Wipe(acceptedPIN)
	k.secrets.Wipe(unansweredPIN)
}

// WipedSince reports whether a wipe applies to a PIN that was entered then.
func (k *Keeper) WipedSince(entered time.Time) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.state.wipedSince(entered)
}

// End is Wipe for a card that is gone, which leaves nothing.
func (k *Keeper) End() {
	k.Wipe()
	k.secrets.Wipe(rejectedPIN)
}

// LogoutIn returns whether the card needs a logout, and how long that may wait.
func (k *Keeper) LogoutIn() (wait time.Duration, needed bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.state.logoutIn()
}

// Left returns how long the PIN will be kept, or 0 if it is not.
func (k *Keeper) Left() time.Duration { return k.secrets.Left(acceptedPIN) }

// Holds reports whether a PIN is in memory that is right, or may be.
func (k *Keeper) Holds() bool { return k.Left() > 0 || k.secrets.Left(unansweredPIN) > 0 }
