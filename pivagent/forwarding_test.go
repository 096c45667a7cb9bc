package pivagent

import (
	"context"
	"fmt"
	"testing"
	"time"

	"hwagent/internal/faketime"
)

// An absentUser confirms only after the prompt has timed out.
type absentUser struct{ Prompter }

func (absentUser) Confirm(ctx context.Context, _ int, _ string) (bool, error) {
	<-ctx.Done()
	return true, nil // This is too late to count.
}

func TestUnansweredConfirmationRefusesTheRequest(t *testing.T) {
	faketime.Test(t, func(t *testing.T) {
		a := &Agent{config: Config{Prompter: absentUser{}, Forwarding: Confirm}}
		start := time.Now()
		err := a.checkForwarding(t.Context(), &Request{Origin: Origin{Forwarded: "by ssh -A"}})
		if OutcomeOf(err) != PromptTimeout || time.Since(start) != time.Minute {
			t.Errorf("after %v: %v", time.Since(start), err)
		}
	})
}

func TestForwardingNotificationsAreRateLimited(t *testing.T) {
	faketime.Test(t, func(t *testing.T) {
		var w warningLimiter
		shown := func() (n int) {
			for i := range 15 {
				if w.allow(warningKey{path: fmt.Sprint(i)}) {
					n++
				}
			}
			return n
		}
		for _, step := range []struct {
			after time.Duration
			want  int
		}{{0, 10}, {time.Second, 0}, {time.Minute, 5}, {time.Hour, 0}, {8 * time.Hour, 10}} {
			time.Sleep(step.after)
			if got := shown(); got != step.want {
				t.Errorf("%+v: got %d notifications", step, got)
			}
		}
	})
}
