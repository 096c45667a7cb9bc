package pivagent

import (
	"testing"
	"time"

	"hwagent/internal/faketime"
)

func TestSleepWipesWithoutARequest(t *testing.T) {
	faketime.Test(t, func(t *testing.T) {
		m := newModel(t, 0, make(map[Outcome]int))
		defer m.close()
		m.OnVerify, m.agent.config.DefaultTTL = nil, time.Hour
		time.Sleep(time.Second)
		if _, err := m.agent.Unlock(t.Context(), 1, []byte("0a0000")); err != nil {
			t.Error(err)
		}
		m.checkOnlySleepWipesPIN()
	})
	withWarmAgent(t, func(w *warmAgent) { w.checkOnlySleepWipesPIN() }) // Here the PIN comes from a prompt.
}

func (m *model) checkOnlySleepWipesPIN() {
	for _, asleep := range []bool{false, true} {
		m.asleep.Store(asleep)
		time.Sleep(6 * time.Second)
		if left := m.agent.Status(m.Context()).Cards[0].PINSecondsLeft; (left == 0) != asleep {
			m.Errorf("after sleep: %t, %d s are left", asleep, left)
		}
	}
}

func TestTheClocksAreNotWatchedWithoutAPIN(t *testing.T) {
	withWarmAgent(t, func(w *warmAgent) {
		time.Sleep(time.Hour + sleepPoll) // Wait until the PIN has expired.
		w.asleep.Store(true)
		time.Sleep(24 * time.Hour)
		if !w.asleep.Load() {
			w.Error("an idle agent woke to look at the clocks")
		}
		// The agent detects that sleep before the next PIN is entered, so it does not wipe that
		// PIN.
		w.wantOutcome(w.requestFor(0x9e), Signed)
		w.checkOnlySleepWipesPIN()
	})
}
