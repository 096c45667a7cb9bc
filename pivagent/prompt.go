package pivagent

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/awnumar/memguard"

	"hwagent/internal/card"
	"hwagent/internal/platform/clock"
	"hwagent/internal/platform/peer"
	"hwagent/internal/yubikey"
)

const (
	promptTimeout = time.Minute
	maxUnusable   = 3 // answers that never reach the card, before a prompt gives up

	explainWaitAfter = time.Second            // to a request that has joined another's prompt
	headStart        = 300 * time.Millisecond // for another request to open its prompt
	exitTime         = 100 * time.Millisecond // from a process's sockets closing to its end
	resumePoll       = 100 * time.Millisecond
)

// signWithPrompt opens the card's PIN prompt, or joins the one that is open. The
// opener's signature is made as part of the prompt. The others get errStartOver.
func (a *Agent) signWithPrompt(ctx context.Context, q question, tries int, earlier *prompt) (answer, error) {
	d := dialogue{agent: a, q: q, opener: ctx, firstTries: tries}
	p, opened := a.prompts.join(ctx, q.Serial, earlier, q.Origin, d.run)
	if !opened && a.isInForeground(q.Origin) {
		p.want()
	}
	if !opened {
		explanation := time.AfterFunc(explainWaitAfter, func() { a.explainWait(q.Origin, p) })
		defer explanation.Stop()
	}
	signed, err := a.prompts.wait(ctx, p, opened)
	if left := ctx.Err() != nil; left {
		time.AfterFunc(exitTime, func() { a.freeTerminal(p) })
	}

	if errors.Is(err, errDisplaced) {
		if !a.isInForeground(q.Origin) {
			_ = clock.Sleep(ctx, headStart)
		}
		return answer{}, errStartOver
	}

	// This caller cannot be asked, but one who joined perhaps can, and for both.
	cannotAsk := opened && OutcomeOf(err) == NoPrompt
	if cannotAsk && p.hadJoiners && !q.afterPrompt {
		if clock.Sleep(ctx, headStart) == nil {
			return answer{}, errStartOver
		}
	}
	return signed, err
}

// freeTerminal keeps an abandoned prompt from staying where it may have its opener's
// terminal, which that program wants back. If the program has ended, a question on its
// terminal has ended by itself, and only a dialog can be left.
func (a *Agent) freeTerminal(p *prompt) {
	job, alive := a.jobOf(p.opener.PID)
	if alive && job.Terminal != 0 && a.mayUseTerminal(p.opener) {
		a.prompts.closeIfAbandoned(p)
	}
}

// explainWait says where the PIN is being asked for. The terminal that has the prompt
// itself is in use, and takes no such line.
func (a *Agent) explainWait(o Origin, p *prompt) {
	if !p.sendingPIN.Load() {
		a.tell(o, "waiting for the PIN, which "+p.opener.Caller()+" has asked for elsewhere\n"+
			"enter it there, or with: hwagent unlock")
	}
}

// awaitResume keeps a caller that was stopped with Ctrl-Z from holding up the prompt.
func awaitResume(ctx context.Context, caller int) error {
	for {
		job, _ := peer.JobOf(caller)
		if !job.Stopped {
			return nil
		}
		if err := clock.Sleep(ctx, resumePoll); err != nil {
			return err
		}
	}
}

// A dialogue is the talk with the person behind one prompt.
type dialogue struct {
	agent      *Agent
	q          question        // of the request that opened the prompt
	opener     context.Context // ends when that request leaves
	firstTries int             // the card's counter when the prompt opens
}

func (d dialogue) run(ctx context.Context, p *prompt) promptResult {
	if d.agent.Suspended() { // just before the prompt was there to be cancelled
		return promptResult{pinErr: ErrLocked}
	}
	var result promptResult
	if desktop, ok := d.agent.wouldInterrupt(ctx, d.q.Origin); ok {
		result = d.askFromBackground(ctx, p, desktop)
	} else {
		result = d.askUntilAccepted(ctx, p)
	}
	if result.pinErr == nil {
		d.agent.dismissals.clear()
	}

	// An SSH client cannot show why it was refused.
	if outcome := OutcomeOf(result.pinErr); outcome == PINBlocked || outcome == FactoryPIN {
		title := fmt.Sprintf("YubiKey %d cannot sign", d.q.Serial)
		d.agent.announce(d.q.Origin.PID, title, result.pinErr.Error())
	}
	return result
}

// askUntilAccepted asks again after a wrong PIN, after a few answers that were not worth
// a try, and if the try has become the last. Anything else ends the prompt.
func (d dialogue) askUntilAccepted(ctx context.Context, p *prompt) promptResult {
	tries, problem, unusable := d.firstTries, "", 0
	for {
		typed, err := d.ask(ctx, tries, problem)
		if err != nil {
			return promptResult{pinErr: err}
		}
		p.sendingPIN.Store(true)
		result := d.submit(ctx, typed.Bytes(), tries)
		p.sendingPIN.Store(false)
		typed.Destroy()

		if wrong, rejected := errors.AsType[*yubikey.WrongPINError](result.pinErr); rejected {
			tries, problem = wrong.Tries, "Wrong PIN."
			continue
		}
		if errors.Is(result.pinErr, errNowLastTry) {
			tries, problem = 1, fmt.Sprintf("The PIN was not sent: %v.", result.pinErr)
			continue
		}
		outcome := OutcomeOf(result.pinErr)
		if keptFromCard := outcome == Invalid || outcome == WrongPIN; !keptFromCard {
			return result
		}
		unusable++
		if unusable == maxUnusable {
			return result
		}
		problem = fmt.Sprintf("No try was spent: %v.", result.pinErr)
	}
}

// ask shows the prompt once. The caller destroys what was typed.
func (d dialogue) ask(ctx context.Context, tries int, problem string) (*memguard.LockedBuffer, error) {
	message := d.agent.pinPromptText(d.q)
	problem = strings.TrimSpace(problem + " " + yubikey.TriesWarning(tries, problem != ""))

	ctx, cancel := context.WithTimeoutCause(ctx, promptTimeout, errTimeout)
	defer cancel()
	typed, err := d.agent.prompter(d.q.Origin).PIN(ctx, d.q.Origin.PID, message, problem)
	switch {
	case typed != nil:
		return typed, nil
	case ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case errors.Is(err, ErrCallerSuspended):
		return nil, errStartOver
	case errors.Is(err, ErrCallerLeft):
		return nil, errInterrupted
	case err != nil:
		return nil, refuse(NoPrompt, "cannot ask for the PIN: "+err.Error()+"\n"+
			"enter it in a terminal with: hwagent unlock")
	}
	return nil, refuse(Declined, "the PIN prompt was cancelled\nto be asked again, run the command in a terminal, or run: hwagent unlock")
}

// submit takes what was typed to the card.
func (d dialogue) submit(ctx context.Context, pin []byte, triesShown int) (result promptResult) {
	typed := d.agent.justTyped(pin, d.q.ttl)
	typed.triesShown = triesShown
	err := d.agent.cards.Do(ctx, d.q.Serial, func(s *card.Session) error {
		result = d.unlockAndSign(s, typed)
		return result.pinErr
	})
	if err != nil {
		return promptResult{pinErr: err}
	}
	return result
}

// unlockAndSign is the opener's turn at the card. The card was free during the prompt,
// so the slot is checked again before the PIN is sent.
func (d dialogue) unlockAndSign(s *card.Session, typed *typedPIN) promptResult {
	slot, err := d.agent.checkAgentAndSlot(s, d.q)
	if outcome := OutcomeOf(err); outcome == NotMarked || outcome == WrongKey {
		return promptResult{signErr: err} // the others may want another slot
	}
	if err != nil {
		return promptResult{pinErr: err}
	}
	defer d.agent.wakeSleepWatch()
	if err := typed.send(s, slot.Key.PIN == yubikey.Always); err != nil {
		return promptResult{pinErr: err}
	}
	if err := d.opener.Err(); err != nil {
		return promptResult{signErr: err}
	}
	signed, err := d.agent.signAfterPIN(s, d.q, slot)
	if card.Passing(err) {
		err = errStartOver
	}
	return promptResult{signed: signed, signErr: err}
}
