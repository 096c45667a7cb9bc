package pivagent

import (
	"context"
	"crypto/ed25519"
	"testing"
	"time"

	"github.com/awnumar/memguard"

	"hwagent/internal/card/fake"
	"hwagent/internal/faketime"
	"hwagent/internal/yubikey"
)

// A warmAgent has signed a warm-up with each slot, has cached the PIN, and has released the card.
type warmAgent struct {
	*model
	card    *fake.Card
	prompts int // the number of prompts since that setup
}

func (w *warmAgent) PIN(context.Context, int, string, string) (*memguard.LockedBuffer, error) {
	w.prompts++
	return memguard.NewBufferFromBytes([]byte(w.card.PINPrefix + "0000")), nil
}

func withWarmAgent(t *testing.T, test func(w *warmAgent)) {
	faketime.Test(t, func(t *testing.T) {
		w := &warmAgent{model: newModel(t, 0, make(map[Outcome]int))}
		defer w.close()
		w.card, w.agent.config.Prompter = w.Cards[0], w
		w.WithLock(func() { w.OnVerify, w.OnSign = nil, nil })
		for _, slot := range yubikey.Slots {
			w.wantWarmUp(w.warmUpFor(slot), false)
		}
		time.Sleep(time.Second)
		w.prompts = 0
		test(w)
	})
}

func (w *warmAgent) warmUpFor(slot yubikey.Slot) *Request {
	r := w.requestFor(slot)
	r.Digest = make([]byte, 64)
	return r
}

// wantOutcome signs r, checks the outcome, and returns how long signing took.
func (w *warmAgent) wantOutcome(r *Request, outcome Outcome) time.Duration {
	w.Helper()
	start := time.Now()
	signature, err := w.agent.Sign(w.Context(), r)
	public, _ := r.PublicKey.(ed25519.PublicKey)
	if OutcomeOf(err) != outcome || ed25519.Verify(public, r.Digest, signature) != (err == nil) {
		w.Errorf("got %x and %v, want %s", signature, err, outcome)
	}
	return time.Since(start)
}

func (w *warmAgent) wantWarmUp(r *Request, atOnce bool) {
	w.Helper()
	if took := w.wantOutcome(r, Signed); (took == 0) != atOnce {
		w.Errorf("the warm-up took %v", took)
	}
}

func (w *warmAgent) cardSnapshot() (c fake.Card) {
	w.WithLock(func() { c = *w.card })
	return c
}

func (w *warmAgent) changeSlot(change func(*fake.Slot)) {
	w.WithLock(func() {
		slot := w.card.Slots[0x9e]
		change(&slot)
		w.card.Slots[0x9e] = slot
	})
}

func TestWarmUpPreparesTheCard(t *testing.T) {
	for _, slot := range []yubikey.Slot{0x9a, 0x9e} {
		withWarmAgent(t, func(w *warmAgent) {
			w.wantWarmUp(w.warmUpFor(slot), true)
			time.Sleep(40 * time.Millisecond)
			if took := w.wantOutcome(w.requestFor(slot), Signed); took != fake.SignTime {
				w.Errorf("slot %s: the real request took %v", slot, took)
			}
		})
	}
}

func TestWarmUpWaitsForAPromptOrTouch(t *testing.T) {
	for name, c := range map[string]struct {
		slot    yubikey.Slot
		change  func(*warmAgent, *Request)
		prompts int
	}{
		"a touch":       {0x9d, func(*warmAgent, *Request) {}, 0},
		"forgotten PIN": {0x9e, func(w *warmAgent, _ *Request) { w.agent.WipePINs() }, 1},
		"expired PIN":   {0x9e, func(*warmAgent, *Request) { time.Sleep(time.Hour) }, 1},
		"shorter TTL":   {0x9e, func(_ *warmAgent, r *Request) { r.TTL = new(time.Second) }, 1},
		"sleep":         {0x9e, func(w *warmAgent, _ *Request) { w.asleep.Store(true) }, 1},
		"forwarded":     {0x9e, func(_ *warmAgent, r *Request) { r.Origin.Forwarded = "by ssh -R" }, 0},
	} {
		t.Run(name, func(t *testing.T) {
			withWarmAgent(t, func(w *warmAgent) {
				r := w.warmUpFor(c.slot)
				c.change(w, r)
				w.wantWarmUp(r, false)
				if w.prompts != c.prompts {
					w.Errorf("%d prompts", w.prompts)
				}
			})
		})
	}
}

func TestAnUnmarkedSlotSignsNothingAfterAWarmUp(t *testing.T) {
	for _, gap := range []time.Duration{0, 40 * time.Millisecond, time.Second} {
		withWarmAgent(t, func(w *warmAgent) {
			w.changeSlot(func(s *fake.Slot) { s.Marked = false })
			w.WithLock(func() {
				w.OnSign = func(*fake.Card, yubikey.Slot, []byte) { w.Error("the card signed") }
				w.OnVerify = func(*fake.Card, string) { w.Error("the card got the PIN") }
			})
			w.wantWarmUp(w.warmUpFor(0x9e), true)
			time.Sleep(gap)
			w.wantOutcome(w.requestFor(0x9e), NotMarked)
			w.wantOutcome(w.warmUpFor(0x9e), NotMarked)
		})
	}
}

func TestSignaturesAfterAWarmUpAreVerified(t *testing.T) {
	withWarmAgent(t, func(w *warmAgent) {
		w.WithLock(func() { w.card.Faulty = true })
		w.wantWarmUp(w.warmUpFor(0x9e), true)
		w.wantOutcome(w.requestFor(0x9e), WrongKey)
	})
	// The cached signature is the old key's, and must not be returned for the new key.
	withWarmAgent(t, func(w *warmAgent) {
		w.changeSlot(func(s *fake.Slot) { s.Key = ed25519.NewKeyFromSeed(make([]byte, 32)) })
		w.wantOutcome(w.requestFor(0x9e), Signed)
		w.wantWarmUp(w.warmUpFor(0x9e), false)
	})
}

func TestAWarmUpWithNothingAfterItLeavesTheCardLocked(t *testing.T) {
	for name, next := range map[string]func(*Agent){
		"nothing": func(*Agent) {}, "lock": (*Agent).WipePINs, "suspend": (*Agent).Suspend, "exit": (*Agent).Close,
	} {
		for _, gap := range []time.Duration{0, 5 * time.Millisecond, 40 * time.Millisecond} {
			withWarmAgent(t, func(w *warmAgent) {
				w.wantWarmUp(w.warmUpFor(0x9e), true)
				time.Sleep(gap)
				next(w.agent)
				time.Sleep(300 * time.Millisecond)
				if c := w.cardSnapshot(); c.Held || c.UnlockedBy != "" || w.prompts != 0 {
					w.Errorf("%s after %v: %d prompts, %+v", name, gap, w.prompts, c)
				}
			})
		}
	}
}

func TestWarmUpsSpendOneTryOnAChangedPIN(t *testing.T) {
	withWarmAgent(t, func(w *warmAgent) {
		w.WithLock(func() { w.card.PINPrefix = "changed" })
		for range 10 {
			w.wantWarmUp(w.warmUpFor(0x9e), true)
		}
		time.Sleep(time.Second)
		if tries := w.cardSnapshot().Tries; tries != 2 || w.prompts != 0 {
			w.Errorf("%d tries are left, after %d prompts", tries, w.prompts)
		}
	})
}

func TestWarmUpSendsNoPINForPolicyAlways(t *testing.T) {
	withWarmAgent(t, func(w *warmAgent) {
		w.WithLock(func() { w.OnVerify = func(*fake.Card, string) { w.Error("the card got the PIN") } })
		w.wantWarmUp(w.warmUpFor(0x9c), true)
		time.Sleep(time.Second)
	})
}

// If the card were released right after a VERIFY, the next program to open it could sign with a key
// whose PIN policy is "always".
func TestCardIsNotReleasedRightAfterVerify(t *testing.T) {
	uncached := func(r *Request) *Request {
		r.TTL = new(time.Duration(0))
		return r
	}
	for name, next := range map[string]func(*warmAgent){
		"warm-up, always, cached": func(w *warmAgent) { w.wantOutcome(w.warmUpFor(0x9c), Signed) },
		"warm-up, always, typed":  func(w *warmAgent) { w.wantOutcome(uncached(w.warmUpFor(0x9c)), Signed) },
		"warm-up, once, typed": func(w *warmAgent) {
			w.agent.WipePINs()
			w.wantOutcome(uncached(w.warmUpFor(0x9e)), Signed)
		},
		"unlock": func(w *warmAgent) {
			w.agent.config.DefaultTTL = time.Hour
			w.wantUnlock("0a0000", Signed)
		},
		"the client leaves": func(w *warmAgent) {
			ctx, leave := context.WithCancel(w.Context())
			defer leave()
			w.WithLock(func() { w.OnVerify = func(*fake.Card, string) { leave() } })
			_, _ = w.agent.Sign(ctx, uncached(w.requestFor(0x9c)))
		},
	} {
		t.Run(name, func(t *testing.T) {
			withWarmAgent(t, func(w *warmAgent) {
				w.wantOutcome(uncached(w.requestFor(0x9e)), Signed) // This starts a grace period.
				next(w)
				time.Sleep(time.Second)
				if c := w.cardSnapshot(); c.Held || c.JustVerified {
					w.Errorf("held: %t, just verified: %t", c.Held, c.JustVerified)
				}
			})
		})
	}
}

func TestCardsArePreparedIndependently(t *testing.T) {
	withWarmAgent(t, func(w *warmAgent) {
		other := w.warmUpFor(0x9a)
		other.Serial, other.PublicKey = 2, w.Cards[1].Slots[0x9a].Key.Public()
		w.wantWarmUp(other, false)
		time.Sleep(time.Second)

		w.WithLock(func() { w.Cards[1].HeldByOther = true })
		w.wantWarmUp(other, true)
		w.wantWarmUp(w.warmUpFor(0x9e), true)
		time.Sleep(40 * time.Millisecond)
		if took := w.wantOutcome(w.requestFor(0x9e), Signed); took != fake.SignTime {
			w.Errorf("the real request took %v", took)
		}
	})
}
