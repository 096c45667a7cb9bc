package pivagent

import (
	"context"
	"fmt"
	"testing"
	"time"

	"hwagent/internal/faketime"
)

type absent struct{ Prompter }

func (absent) Confirm(ctx context.Context, _ int, _ string) (bool, error) {
	<-ctx.Done()
	return true, nil // too late
}

func TestNoAnswerMeansNo(t *testing.T) {
	faketime.Test(t, func(t *testing.T) {
		a, start := &Agent{config: Config{Prompter: absent{}, Forwarding: Confirm}}, time.Now()
		err := a.admitForwarded(t.Context(), &Request{Origin: Origin{Forwarded: "by ssh -A"}})
		if OutcomeOf(err) != PromptTimeout || time.Since(start) != time.Minute {
			t.Errorf("after %v: %v", time.Since(start), err)
		}
	})
}

func TestInventedHopsCauseNoFlood(t *testing.T) {
	faketime.Test(t, func(t *testing.T) {
		var w warnings
		shown := func() (n int) {
			for i := range 15 {
				if w.first(hop{path: fmt.Sprint(i)}) {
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
			if shown() != step.want {
				t.Errorf("%+v: another number of notices", step)
			}
		}
	})
}
