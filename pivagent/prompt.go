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
	maxUnusable   = 3 // how many answers may be refused without reaching the card before a prompt gives up

	explainWaitAfter = time.Second            // before a request that joined another's prompt is told why it waits
	headStart        = 300 * time.Millisecond // the time that another request is given to open its prompt
	exitDelay        = 100 * time.Millisecond // the time from a process closing its sockets to its exit
	resumePoll       = 100 * time.Millisecond
)

// signWithPrompt opens the card's PIN prompt, or joins the one that is open. The request that
// opened it is signed as part of the prompt. The others get errRetry once the PIN is accepted.
func (a *Agent) signWithPrompt(ctx context.Context, req validRequest, tries int, earlier *prompt) (signResult, error) {
	x := pinExchange{agent: a, req: req, openerCtx: ctx, initialTries: tries}
	p, opened := a.prompts.join(ctx, req.Serial, earlier, req.Origin, x.run)
	if !opened && a.isInForeground(req.Origin) {
		p.preempt()
	}
	if !opened {
		explanation := time.AfterFunc(explainWaitAfter, func() { a.explainWait(req.Origin, p) })
		defer explanation.Stop()
	}
	signed, err := a.prompts.wait(ctx, p, opened)
	if left := ctx.Err() != nil; left {
		time.AfterFunc(exitDelay, func() { a.freeTerminal(p) })
	}

	if errors.Is(err, errPreempted) {
		if !a.isInForeground(req.Origin) {
			_ = clock.Sleep(ctx, headStart)
		}
		return signResult{}, errRetry
	}

	// This caller cannot be prompted, but one that joined perhaps can, and its PIN will serve both.
	cannotAsk := opened && OutcomeOf(err) == NoPrompt
	if cannotAsk && p.hadJoiners && !req.afterPrompt {
		if clock.Sleep(ctx, headStart) == nil {
			return signResult{}, errRetry
		}
	}
	return signed, err
}

// freeTerminal closes an abandoned prompt that may be on the terminal of the program that opened
// it, because that program wants its terminal back. If the program has exited, a terminal prompt
// has already closed by itself, and only a dialog can be left.
func (a *Agent) freeTerminal(p *prompt) {
	job, alive := a.jobOf(p.opener.PID)
	if alive && job.Terminal != 0 && a.mayUseTerminal(p.opener) {
		a.prompts.closeIfAbandoned(p)
	}
}

// explainWait tells a waiting caller where the PIN is being asked for. The terminal that shows the
// prompt is in use, and does not get this message.
func (a *Agent) explainWait(o Origin, p *prompt) {
	if !p.sendingPIN.Load() {
		a.tellCaller(o, "waiting for the PIN, which "+p.opener.Caller()+" is prompting for elsewhere\n"+
			"enter it there, or with: hwagent unlock")
	}
}

// awaitResume waits while the caller is stopped with Ctrl-Z, so that it does not hold up the prompt
// for others.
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

// A pinExchange is the interaction behind one shared prompt. It asks the user for the PIN and sends
// it to the card, repeatedly if necessary.
type pinExchange struct {
	agent        *Agent
	req          validRequest    // the request that opened the prompt
	openerCtx    context.Context // done when that request is cancelled
	initialTries int             // the card's retry counter when the prompt opens
}

// run is the promptFunc of a PIN prompt.
func (x pinExchange) run(ctx context.Context, p *prompt) promptResult {
	if x.agent.Suspended() { // Suspend may have run just before there was a prompt to cancel.
		return promptResult{pinErr: ErrLocked}
	}
	var result promptResult
	if desktop, ok := x.agent.wouldInterrupt(ctx, x.req.Origin); ok {
		result = x.askFromBackground(ctx, p, desktop)
	} else {
		result = x.askUntilAccepted(ctx, p)
	}
	if result.pinErr == nil {
		x.agent.dismissals.clear()
	}

	// An SSH client cannot show why it was refused.
	if outcome := OutcomeOf(result.pinErr); outcome == PINBlocked || outcome == FactoryPIN {
		title := fmt.Sprintf("YubiKey %d cannot sign", x.req.Serial)
		x.agent.notifyBriefly(x.req.Origin.PID, title, result.pinErr.Error())
	}
	return result
}

// askUntilAccepted asks for the PIN until the card accepts one. It asks again after a wrong PIN,
// after input that was not sent to the card (up to maxUnusable times), and if the next try has
// become the last. Anything else ends the prompt.
func (x pinExchange) askUntilAccepted(ctx context.Context, p *prompt) promptResult {
	tries, problem, unusable := x.initialTries, "", 0
	for {
		typed, err := x.ask(ctx, tries, problem)
		if err != nil {
			return promptResult{pinErr: err}
		}
		p.sendingPIN.Store(true)
		result := x.submit(ctx, typed.Bytes(), tries)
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
		problem = fmt.Sprintf("This did not count as a PIN attempt: %v.", result.pinErr)
	}
}

// ask shows the prompt once. The caller must destroy the returned buffer.
func (x pinExchange) ask(ctx context.Context, tries int, problem string) (*memguard.LockedBuffer, error) {
	message := x.agent.pinPromptText(x.req)
	problem = strings.TrimSpace(problem + " " + yubikey.TriesWarning(tries, problem != ""))

	ctx, cancel := context.WithTimeoutCause(ctx, promptTimeout, errPromptTimeout)
	defer cancel()
	typed, err := x.agent.prompter(x.req.Origin).PIN(ctx, x.req.Origin.PID, message, problem)
	switch {
	case typed != nil:
		return typed, nil
	case ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case errors.Is(err, ErrCallerSuspended):
		return nil, errRetry
	case errors.Is(err, ErrCallerLeft):
		return nil, errInterrupted
	case err != nil:
		return nil, refuse(NoPrompt, "cannot ask for the PIN: "+err.Error()+"\n"+
			"enter it in a terminal with: hwagent unlock")
	}
	return nil, refuse(Declined, "the PIN prompt was cancelled\n"+
		"to be asked again, run the command in a terminal, or run: hwagent unlock")
}

// submit queues for the card and runs unlockAndSign with the typed PIN.
func (x pinExchange) submit(ctx context.Context, pin []byte, triesShown int) (result promptResult) {
	typed := x.agent.newTypedPIN(pin, x.req.ttl)
	typed.triesShown = triesShown
	err := x.agent.cards.Do(ctx, x.req.Serial, func(s *card.Session) error {
		result = x.unlockAndSign(s, typed)
		return result.pinErr
	})
	if err != nil {
		return promptResult{pinErr: err}
	}
	return result
}

// unlockAndSign sends the PIN and signs the request that opened the prompt. The card was free
// during the prompt, so the slot is checked again before the PIN is sent.
func (x pinExchange) unlockAndSign(s *card.Session, typed *typedPIN) promptResult {
	slot, err := x.agent.checkAgentAndSlot(s, x.req)
	if outcome := OutcomeOf(err); outcome == NotMarked || outcome == WrongKey {
		return promptResult{signErr: err} // The other requests may be for another slot.
	}
	if err != nil {
		return promptResult{pinErr: err}
	}
	defer x.agent.wakeSleepWatch()
	if err := typed.send(s, slot.Key.PIN == yubikey.Always); err != nil {
		return promptResult{pinErr: err}
	}
	if err := x.openerCtx.Err(); err != nil {
		return promptResult{signErr: err}
	}
	signed, err := x.agent.signAfterPIN(s, x.req, slot)
	if card.Passing(err) {
		err = errRetry
	}
	return promptResult{signed: signed, signErr: err}
}
