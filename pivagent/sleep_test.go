package pivagent

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestSleepWipesWithoutARequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newModel(t, 0, make(map[Outcome]int))
		m.OnVerify, m.agent.config.DefaultTTL = nil, time.Hour
		time.Sleep(time.Second)
		if _, err := m.agent.Unlock(t.Context(), 1, []byte("0a0000")); err != nil {
			t.Error(err)
		}
		for _, asleep := range []bool{false, true} {
			m.asleep.Store(asleep)
			time.Sleep(6 * time.Second)
			if left := m.agent.Status(t.Context()).Cards[0].PINSecondsLeft; (left == 0) != asleep {
				t.Errorf("after sleep: %t, %d s are left", asleep, left)
			}
		}
		m.close()
	})
}
