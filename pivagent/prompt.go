package pivagent

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/awnumar/memguard"

	"hwagent/internal/card"
	"hwagent/internal/pin"
	"hwagent/internal/platform/clock"
	"hwagent/internal/platform/peer"
	"hwagent/internal/platform/terminal"
	"hwagent/internal/text"
	"hwagent/internal/yubikey"
)

const (
	promptTimeout = time.Minute
	headStart     = 300 * time.Millisecond // for another request to open its prompt
	maxUnusable   = 3                      // answers that never reach the card, before a prompt gives up
)

var (
	errTryAgain = errors.New("the PIN may be known now")
	errLeft     = refuse(Declined, "the PIN prompt was interrupted")
	errTimeout  = refuse(PromptTimeout, "nobody answered the prompt within 60 s\ntry again")
)

// A prompt is one dialogue about a card's PIN, shared by all requests that need
// it. The first one's signature is made right after the PIN is verified, which
// is what a key with PIN policy "always" demands.
type prompt struct {
	cancel   context.CancelCauseFunc
	done     chan struct{}
	answered atomic.Bool // the PIN is on its way to the card

	// Guarded by Agent.mu:
	waiters int
	number  uint64 // its place among the prompts that have ended

	// Valid once done is closed:
	shared    bool
	first     job
	firstErr  error
	othersErr error // errTryAgain, unless the dialogue itself failed
}

func (a *Agent) promptsEnded() uint64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.prompts
}

// awaitResume keeps a caller that was stopped with Ctrl-Z from holding up the prompt.
func awaitResume(ctx context.Context, caller int) error {
	for job, _ := peer.JobOf(caller); job.Stopped; job, _ = peer.JobOf(caller) {
		if err := clock.Sleep(ctx, insertPoll); err != nil {
			return err
		}
	}
	return nil
}

// awaitPrompt joins the card's prompt or opens one. A prompt that ended after
// seen, while the job stood in the card's queue, was this job's too.
func (a *Agent) awaitPrompt(ctx context.Context, j *job, seen uint64) error {
	a.mu.Lock()
	if last := a.last[j.Serial]; last != nil && last.number > seen {
		a.mu.Unlock()
		return last.othersErr
	}
	if a.locked.Load() {
		a.mu.Unlock()
		return ErrLocked
	}
	p, opened := a.open[j.Serial], a.open[j.Serial] == nil
	if opened {
		request := *j.Request // the prompt may outlive the caller
		p = &prompt{done: make(chan struct{}), first: *j}
		p.first.Request = &request
		var promptCtx context.Context
		promptCtx, p.cancel = context.WithCancelCause(context.WithoutCancel(ctx))
		a.open[j.Serial] = p
		go a.runPrompt(promptCtx, ctx, p)
	}
	p.waiters++
	a.mu.Unlock()
	if !opened { // the prompt's own terminal is in use by then, and takes no line
		defer time.AfterFunc(time.Second, func() {
			if !p.answered.Load() {
				a.tell(j.Origin, "waiting for the PIN, which "+p.first.Origin.Caller()+" has asked for elsewhere\nenter it there, or with: hwagent unlock")
			}
		}).Stop()
	}

	select {
	case <-p.done:
		if !opened {
			return p.othersErr
		}
		// Another request has joined, whose prompt can serve this one too.
		if OutcomeOf(p.firstErr) == NoPrompt && p.shared && !j.need.Prompted && clock.Sleep(ctx, headStart) == nil {
			return errTryAgain
		}
		j.signature, j.cached = p.first.signature, p.first.cached
		return p.firstErr
	case <-ctx.Done():
		a.mu.Lock()
		defer a.mu.Unlock()
		if p.waiters--; p.waiters == 0 {
			p.cancel(errTryAgain)
		}
		return ctx.Err()
	}
}

func (a *Agent) runPrompt(ctx, firstClient context.Context, p *prompt) {
	j := &p.first
	p.othersErr = a.dialogue(ctx, j, func(e *pin.Entry) error {
		p.answered.Store(true)
		defer p.answered.Store(false)
		return a.cards.Do(ctx, j.Serial, func(s *card.Session) error {
			c, err := a.prepare(s, j)
			if outcome := OutcomeOf(err); outcome == NotMarked || outcome == WrongKey {
				p.firstErr = err
				return nil
			}
			if err == nil {
				e.OneUse = c.Key.PIN == yubikey.Always
				err = verifyTyped(s, e)
			}
			if err != nil {
				return err
			}
			if p.firstErr = firstClient.Err(); p.firstErr == nil {
				p.firstErr = missedTouch(a.signOnCard(s, c, j), c)
			}
			if card.Passing(p.firstErr) {
				p.firstErr = errTryAgain
			}
			return nil
		})
	})
	if p.othersErr != nil {
		p.firstErr = p.othersErr
	}
	// Where only the first caller could not be asked, another may be within reach.
	if p.othersErr == nil || errors.Is(p.othersErr, errLeft) || OutcomeOf(p.othersErr) == NoPrompt {
		p.othersErr = errTryAgain
	}
	// An SSH client cannot show why it was refused.
	if outcome := OutcomeOf(p.othersErr); outcome == PINBlocked || outcome == FactoryPIN {
		a.announce(j.Origin.PID, fmt.Sprintf("YubiKey %d cannot sign", j.Serial), p.othersErr.Error())
	}
	p.cancel(nil)

	a.mu.Lock()
	defer a.mu.Unlock()
	a.prompts++
	p.number, p.shared = a.prompts, p.waiters > 1
	delete(a.open, j.Serial)
	a.last[j.Serial] = p
	close(p.done)
}

// dialogue asks until use returns something other than a wrong PIN.
func (a *Agent) dialogue(ctx context.Context, j *job, use func(*pin.Entry) error) error {
	problem := ""
	for unusable := 1; ; {
		pin, err := a.askPIN(ctx, j, problem)
		if err != nil {
			return err
		}
		if err = checkTyped(pin.Bytes()); err == nil {
			err = use(a.newEntry(pin.Bytes(), j.need.TTL))
		}
		pin.Destroy()
		if wrong, ok := errors.AsType[*yubikey.WrongPINError](err); ok {
			j.tries, problem = wrong.Tries, "Wrong PIN."
		} else if outcome := OutcomeOf(err); (outcome == Invalid || outcome == WrongPIN) && unusable < maxUnusable {
			unusable, problem = unusable+1, fmt.Sprintf("No try was spent: %v.", err)
		} else {
			return err
		}
	}
}

func (a *Agent) askPIN(ctx context.Context, j *job, problem string) (*memguard.LockedBuffer, error) {
	problem = strings.TrimSpace(problem + " " + yubikey.TriesWarning(j.tries, problem != ""))
	kept := "The PIN will not be kept."
	if j.need.TTL > 0 {
		kept = "The PIN will be kept for " + text.Duration(j.need.TTL) + "."
	}
	ctx, cancel := context.WithTimeoutCause(ctx, promptTimeout, errTimeout)
	defer cancel()
	pin, err := a.prompter(j.Origin).PIN(ctx, j.Origin.PID, "Enter the PIN of "+j.describe()+"\n"+kept, problem)
	switch {
	case pin != nil:
		return pin, nil
	case ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case errors.Is(err, terminal.ErrSuspended):
		return nil, errTryAgain
	case errors.Is(err, terminal.ErrLeft):
		return nil, errLeft
	case err != nil:
		return nil, refuse(NoPrompt, fmt.Sprintf("cannot ask for the PIN: %v\nenter it in a terminal with: hwagent unlock", err))
	}
	return nil, refuse(Declined, "the PIN prompt was cancelled")
}
