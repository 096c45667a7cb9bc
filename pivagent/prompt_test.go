package pivagent

import (
	"context"
	"crypto"
	"fmt"
	"testing"
	"time"

	"github.com/awnumar/memguard"

	"hwagent/internal/faketime"
	"hwagent/internal/platform/peer"
	"hwagent/internal/yubikey"
)

// requestFor returns a request for a slot of the model's first card.
func (m *model) requestFor(slot yubikey.Slot) *Request {
	return &Request{
		Origin: Origin{Endpoint: "grpc"}, Serial: 1, Slot: uint8(slot), PublicKey: m.Cards[0].Slots[slot].Key.Public(),
		Digest: m.uniqueDigest(), Opts: crypto.Hash(0), TTL: new(time.Hour),
	}
}

// A silentPrompter never answers, and reports when its prompt is closed.
type silentPrompter struct {
	LocalPrompter
	closed chan time.Time
}

func (u silentPrompter) PIN(ctx context.Context, _ int, _, _ string) (*memguard.LockedBuffer, error) {
	<-ctx.Done()
	u.closed <- time.Now()
	return nil, ctx.Err()
}

func TestAnAbandonedPromptDoesNotKeepATerminal(t *testing.T) {
	for name, c := range map[string]struct {
		terminal  uint64
		alive     bool
		forwarded string
		stays     time.Duration
	}{
		"the caller has hung up":     {terminal: 7, alive: true, stays: 100 * time.Millisecond},
		"the caller has ended":       {terminal: 7, stays: 20 * time.Second},
		"the caller has no terminal": {alive: true, stays: 20 * time.Second},
		"the request was forwarded":  {terminal: 7, alive: true, forwarded: "by ssh -A", stays: 20 * time.Second},
	} {
		faketime.Test(t, func(t *testing.T) {
			m := newModel(t, 0, make(map[Outcome]int))
			defer m.close()
			prompter := silentPrompter{closed: make(chan time.Time, 1)}
			m.agent.config.Prompter, m.agent.config.Local = prompter, prompter
			m.agent.jobOf = func(int) (peer.Job, bool) { return peer.Job{Terminal: c.terminal}, c.alive }

			r := m.requestFor(0x9e)
			r.Origin.Forwarded = c.forwarded
			ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
			defer cancel()
			_, err := m.agent.Sign(ctx, r)
			left := time.Now()
			if stayed := (<-prompter.closed).Sub(left); OutcomeOf(err) != ClientLeft || stayed != c.stays {
				t.Errorf("%s: %v, and the prompt stayed for %v", name, err, stayed)
			}
		})
	}
}

// A failOncePrompter first returns err wrapped, as a Prompter in another module might. At the next
// prompt it cancels.
type failOncePrompter struct {
	LocalPrompter
	err   error
	asked int
}

func (f *failOncePrompter) PIN(context.Context, int, string, string) (*memguard.LockedBuffer, error) {
	f.asked++
	if f.asked > 1 {
		return nil, nil
	}
	return nil, fmt.Errorf("my own words: %w", f.err)
}

func TestWrappedPrompterErrorsAreRecognised(t *testing.T) {
	for _, c := range []struct {
		err     error
		outcome Outcome
		asked   int
	}{{ErrNowhereToAsk, NoPrompt, 1}, {ErrCallerLeft, Declined, 1}, {ErrCallerSuspended, Declined, 2}} {
		faketime.Test(t, func(t *testing.T) {
			m := newModel(t, 0, make(map[Outcome]int))
			defer m.close()
			prompter := &failOncePrompter{err: c.err}
			m.agent.config.Prompter, m.agent.config.Local = prompter, nil
			_, err := m.agent.Sign(t.Context(), m.requestFor(0x9e))
			if OutcomeOf(err) != c.outcome || prompter.asked != c.asked {
				t.Errorf("%v: got %v after %d prompts", c.err, err, prompter.asked)
			}
		})
	}
}
