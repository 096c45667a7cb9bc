package pivagent

import (
	"context"
	"testing"
	"time"

	"hwagent/internal/card"
	"hwagent/internal/card/fake"
	"hwagent/internal/faketime"
	"hwagent/internal/yubikey"
)

func (w *warmAgent) wantUnlock(pin string, outcome Outcome) {
	w.Helper()
	if _, err := w.agent.Unlock(w.Context(), 1, []byte(pin)); OutcomeOf(err) != outcome {
		w.Errorf("unlocking with %s: got %v, want %s", pin, err, outcome)
	}
}

func TestLockCancelsAPendingUnlock(t *testing.T) {
	for name, lock := range map[string]func(*warmAgent){
		"lock":    func(w *warmAgent) { w.agent.WipePINs() },
		"suspend": func(w *warmAgent) { w.agent.Suspend() },
		"sleep":   func(w *warmAgent) { w.asleep.Store(true) },
		"suspend and resume": func(w *warmAgent) {
			w.agent.Suspend()
			w.agent.Resume()
		},
	} {
		t.Run(name, func(t *testing.T) {
			withWarmAgent(t, func(w *warmAgent) {
				w.agent.config.DefaultTTL = time.Hour
				w.WithLock(func() { w.OnVerify = func(*fake.Card, string) { w.Error("the card got the PIN") } })
				w.agent.cards.Invalidate() // This makes Unlock wait for a listing.
				w.clients.Go(func() { w.wantUnlock("0a0001", Locked) })
				time.Sleep(time.Millisecond)
				lock(w)
				w.clients.Wait()
				if w.agent.cards.HoldsPIN() {
					w.Error("the PIN is cached")
				}
			})
		})
	}
}

func TestUnlockReportsAWipeDuringVerify(t *testing.T) {
	withWarmAgent(t, func(w *warmAgent) {
		w.WithLock(func() { w.OnVerify = func(*fake.Card, string) { w.agent.cards.WipePINsWithoutWaiting() } })
		w.wantUnlock("0a0001", Locked)
	})
}

// A slowStartDriver takes a moment to find its readers.
type slowStartDriver struct{ card.Driver }

func (d slowStartDriver) Watch(ctx context.Context, report func([]yubikey.Reader)) error {
	time.Sleep(10 * time.Millisecond)
	return d.Driver.Watch(ctx, report)
}

func TestUnlockRightAfterTheStart(t *testing.T) {
	for _, want := range []Outcome{Signed, Locked} {
		faketime.Test(t, func(t *testing.T) {
			w := &warmAgent{model: newModel(t, 0, make(map[Outcome]int))}
			w.close()
			w.OnVerify = nil
			var err error
			w.agent, err = newAgent(w.agent.config, slowStartDriver{w.Driver}, func() bool { return false })
			if err != nil {
				t.Fatal(err)
			}
			defer w.close()
			if want == Locked {
				time.AfterFunc(time.Millisecond, w.agent.WipePINs)
			}
			w.wantUnlock("0a0000", want)
		})
	}
}

func TestABlockedCardGetsNoPIN(t *testing.T) {
	withWarmAgent(t, func(w *warmAgent) {
		w.WithLock(func() {
			w.card.Tries = 0
			w.OnVerify = func(*fake.Card, string) { w.Error("the card got the PIN") }
		})
		w.wantUnlock("0a0000", PINBlocked)
	})
}

func TestKeepPINRefusesAnExpiredPIN(t *testing.T) {
	for _, c := range []struct {
		age, ttl time.Duration
		want     Outcome
	}{
		{time.Minute, 2 * time.Minute, Signed}, {time.Minute, time.Minute, Locked},
		{time.Minute, 0, Signed}, {4 * time.Minute, 0, Locked},
	} {
		withWarmAgent(t, func(w *warmAgent) {
			time.Sleep(time.Hour) // The PIN must be younger than the agent.
			if c.want == Locked {
				w.WithLock(func() { w.OnVerify = func(*fake.Card, string) { w.Error("the card got the PIN") } })
			} else {
				w.WithLock(func() { w.OnVerify = nil })
			}
			if err := w.agent.KeepPIN(w.Context(), 1, []byte("0a0001"), c.age, &c.ttl); OutcomeOf(err) != c.want {
				w.Errorf("typed %v ago, with a TTL of %v: got %v, want %s", c.age, c.ttl, err, c.want)
			}
		})
	}
}
