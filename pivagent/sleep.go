package pivagent

import (
	"context"
	"time"

	"hwagent/internal/platform/clock"
)

// sleepPoll is how often the agent checks whether the machine has slept. It bounds how long an
// unusable PIN stays in memory after waking.
const sleepPoll = 5 * time.Second

// wipePINsIfSlept wipes the PINs if the machine has slept. It is called before each
// use of a card, and before a typed PIN gets its time of entry.
func (a *Agent) wipePINsIfSlept() {
	a.sleepCheck.Lock() // A concurrent caller must not proceed before the wipe is done.
	defer a.sleepCheck.Unlock()
	if a.slept() {
		a.cards.WipePINsWithoutWaiting()
		a.config.Logger.Info("forgot the PINs", "reason", "the clocks show that the computer slept")
	}
}

// watchSleep polls the clocks while a PIN is cached. Without a PIN it does not wake up at all.
func (a *Agent) watchSleep(ctx context.Context) {
	for {
		select {
		case <-a.pinAccepted:
		case <-ctx.Done():
			return
		}
		for a.cards.HoldsPIN() {
			if err := clock.Sleep(ctx, sleepPoll); err != nil {
				return
			}
			a.wipePINsIfSlept()
		}
	}
}

// wakeSleepWatch starts watchSleep's polling. It is called when a typed PIN may have been cached.
func (a *Agent) wakeSleepWatch() {
	select {
	case a.pinAccepted <- struct{}{}:
	default:
	}
}
