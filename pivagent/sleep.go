package pivagent

import (
	"context"
	"time"

	"hwagent/internal/platform/clock"
)

// sleepPoll bounds how long a PIN that is of no more use stays in memory after waking.
const sleepPoll = 5 * time.Second

// wipePINsIfSlept wipes the PINs if the machine has slept. It is called before each
// use of a card, and before a typed PIN gets its time of entry.
func (a *Agent) wipePINsIfSlept() {
	a.sleepCheck.Lock() // whoever asks second must not get ahead of the wipe
	defer a.sleepCheck.Unlock()
	if a.slept() {
		a.cards.WipePINsWithoutWaiting()
		a.config.Logger.Info("forgot the PINs", "reason", "the clocks show a sleep")
	}
}

// watchSleep looks at the clocks for as long as a PIN is cached, and else never wakes.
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

// wakeSleepWatch is called when a typed PIN may have gone into the cache.
func (a *Agent) wakeSleepWatch() {
	select {
	case a.pinAccepted <- struct{}{}:
	default:
	}
}
