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

// loseAnswerTo sends a PIN whose answer is lost, while another program takes the card until
// the agent has given up.
func (w *warmAgent) loseAnswerTo(pin string) {
	w.Helper()
	w.With(func() {
		w.card.Glitch, w.card.AnswerLost = 2, true // the counter is read first
		w.OnVerify = func(c *fake.Card, _ string) { c.Foreign = true }
	})
	w.wantUnlock(pin, CardBusy)
	w.With(func() { w.card.Foreign, w.OnVerify = false, nil })
}

func TestALostAnswerBlamesThePINThatWasSent(t *testing.T) {
	for name, next := range map[string]func(*warmAgent){
		"the right one is typed": func(w *warmAgent) { w.want(w.requestFor(0x9e), Signed) },
		"the wrong one is typed again": func(w *warmAgent) {
			w.wantUnlock("wrong1", WrongPIN)
			if tries := w.cardNow().Tries; tries != 2 {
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
				w.loseAnswerTo("wrong1")
				next(w)
			})
		})
	}
}

// An unanswered PIN may be the right one.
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
			w.loseAnswerTo("0a0000")
			before := w.agent.cards.HoldsPIN()
			event(w)
			if after := w.agent.cards.HoldsPIN(); !before || after {
				w.Errorf("held before %s: %t, and after: %t", name, before, after)
			}
		})
	}
}

// An overtaken person types a wrong PIN while another program spends all tries but one.
// They type the right one when they are warned.
type overtaken struct {
	*warmAgent
	warned []bool // by each prompt
}

func (o *overtaken) PIN(_ context.Context, _ int, _, problem string) (*memguard.LockedBuffer, error) {
	warned := strings.Contains(problem, "LAST TRY")
	o.warned = append(o.warned, warned)
	if warned {
		return memguard.NewBufferFromBytes([]byte("0a0000")), nil
	}
	o.With(func() { o.card.Tries = 1 })
	return memguard.NewBufferFromBytes([]byte("wrong1")), nil
}

func TestTheLastTryIsSpentOnlyAfterItsWarning(t *testing.T) {
	withWarmAgent(t, func(w *warmAgent) {
		person := &overtaken{warmAgent: w}
		w.agent.config.Prompter = person
		w.agent.WipePINs()
		w.want(w.requestFor(0x9e), Signed)
		if !slices.Equal(person.warned, []bool{false, true}) {
			w.Errorf("the prompts warned: %v", person.warned)
		}
	})
}
