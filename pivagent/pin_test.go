package pivagent

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/awnumar/memguard"

	"hwagent/internal/card/fake"
)

// loseResponseTo sends a PIN whose response is lost. Another program then holds the card until the
// agent has given up.
func (w *warmAgent) loseResponseTo(pin string) {
	w.Helper()
	w.WithLock(func() {
		w.card.FailAfter, w.card.ResponseLost = 2, true // The first command reads the retry counter.
		w.OnVerify = func(c *fake.Card, _ string) { c.HeldByOther = true }
	})
	w.wantUnlock(pin, CardBusy)
	w.WithLock(func() { w.card.HeldByOther, w.OnVerify = false, nil })
}

func TestLostResponseIsAttributedToThePINThatWasSent(t *testing.T) {
	for name, next := range map[string]func(*warmAgent){
		"the right one is typed": func(w *warmAgent) { w.wantOutcome(w.requestFor(0x9e), Signed) },
		"the wrong one is typed again": func(w *warmAgent) {
			w.wantUnlock("wrong1", WrongPIN)
			if tries := w.cardSnapshot().Tries; tries != 2 {
				w.Errorf("%d tries are left", tries)
			}
		},
		"the right one is entered with unlock": func(w *warmAgent) {
			w.agent.config.DefaultTTL = time.Hour
			w.wantUnlock("0a0000", Signed)
			if !w.agent.cards.HoldsPIN() {
				w.Error("it is not cached")
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			withWarmAgent(t, func(w *warmAgent) {
				w.loseResponseTo("wrong1")
				next(w)
			})
		})
	}
}

// A PIN whose response was lost may be the correct one, so it must not stay in memory.
func TestAnUnansweredPINIsWiped(t *testing.T) {
	for name, event := range map[string]func(*warmAgent){
		"a lock":   func(w *warmAgent) { w.agent.WipePINs() },
		"a minute": func(*warmAgent) { time.Sleep(time.Minute) },
		"a sleep": func(w *warmAgent) {
			w.asleep.Store(true)
			time.Sleep(sleepPoll + time.Second)
		},
		"a reading of the counter": func(w *warmAgent) { _, _ = w.agent.Tries(w.Context(), 1) },
	} {
		withWarmAgent(t, func(w *warmAgent) {
			w.agent.WipePINs()
			time.Sleep(2 * sleepPoll)
			w.loseResponseTo("0a0000")
			before := w.agent.cards.HoldsPIN()
			event(w)
			if after := w.agent.cards.HoldsPIN(); !before || after {
				w.Errorf("held before %s: %t, and after: %t", name, before, after)
			}
		})
	}
}

// A racingUser types a wrong PIN while another program spends all tries but one. They type the
// correct PIN once they are warned.
type racingUser struct {
	*warmAgent
	warned []bool // whether each prompt warned about the last try
}

func (o *racingUser) PIN(_ context.Context, _ int, _, problem string) (*memguard.LockedBuffer, error) {
	warned := strings.Contains(problem, "LAST TRY")
	o.warned = append(o.warned, warned)
	if warned {
		return memguard.NewBufferFromBytes([]byte("0a0000")), nil
	}
	o.WithLock(func() { o.card.Tries = 1 })
	return memguard.NewBufferFromBytes([]byte("wrong1")), nil
}

func TestTheLastTryIsSpentOnlyAfterItsWarning(t *testing.T) {
	withWarmAgent(t, func(w *warmAgent) {
		user := &racingUser{warmAgent: w}
		w.agent.config.Prompter = user
		w.agent.WipePINs()
		w.wantOutcome(w.requestFor(0x9e), Signed)
		if !slices.Equal(user.warned, []bool{false, true}) {
			w.Errorf("the prompts warned: %v", user.warned)
		}
	})
}
