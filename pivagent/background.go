package pivagent

import (
	"context"
	"errors"
	"sync"
	"time"
)

// This file keeps a background program, such as an editor that runs `git fetch`, from taking the
// keyboard. Its request gets a notification, and the dialog opens only when the user clicks that.

// maxDismissals bounds the memory used when a program has a different command line every time.
const maxDismissals = 1024

const unlockHint = "to allow it, run: hwagent unlock"

var (
	errDismissed = refuse(Declined, "the notification about the PIN was dismissed\n"+unlockHint)
	errIgnored   = refuse(PromptTimeout, "nobody clicked the notification about the PIN within 60 s\n"+unlockHint)
	errRepeated  = refuse(NoPrompt, "not asking for the PIN again, "+
		"because this command's last request went unanswered\n"+unlockHint)

	// errPreempted closes a notification, so that a command on a terminal can open its own prompt.
	errPreempted = errors.New("a command on a terminal needs the PIN too")
)

// A dismissalKey identifies the requests that count as repeats of each other. It includes the
// command, so that `git push` gets through after `git fetch` was dismissed. It includes the latest
// login expiry, so that a new login resets it.
type dismissalKey struct {
	command     string
	loginExpiry time.Time
}

// dismissals holds the background requests that the user was shown, and has not answered.
// It is emptied whenever a card accepts a PIN from the user. The zero value is ready for use.
type dismissals struct {
	mu  sync.Mutex
	set map[dismissalKey]bool
}

func (d *dismissals) add(key dismissalKey) (isNew bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.set[key] {
		return false
	}
	if d.set == nil || len(d.set) == maxDismissals {
		d.set = make(map[dismissalKey]bool)
	}
	d.set[key] = true
	return true
}

func (d *dismissals) remove(key dismissalKey) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.set, key)
}

func (d *dismissals) clear() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.set = nil
}

func (a *Agent) dismissalKeyOf(o Origin) dismissalKey {
	key := dismissalKey{command: o.commandLine()}
	logins, _ := a.logins.Logins()
	for _, login := range logins {
		if ends := login.Expires(); ends.After(key.loginExpiry) {
			key.loginExpiry = ends
		}
	}
	return key
}

// wouldInterrupt reports whether a dialog for o would interrupt the user. If so, it also returns
// the prompter that can show a notification first.
func (a *Agent) wouldInterrupt(ctx context.Context, o Origin) (DesktopPrompter, bool) {
	desktop, ok := a.config.Prompter.(DesktopPrompter)
	return desktop, ok && desktop.WouldInterrupt(ctx, o.PID)
}

// askFromBackground is askUntilAccepted for a background program. The dismissal is recorded before
// anything shows, so that a PIN which arrives by `hwagent unlock` meanwhile is sure to clear it.
func (d pinExchange) askFromBackground(ctx context.Context, p *prompt, desktop DesktopPrompter) promptResult {
	key := d.agent.dismissalKeyOf(d.req.Origin)
	if !d.agent.dismissals.add(key) {
		return promptResult{pinErr: errRepeated}
	}
	result := promptResult{pinErr: d.awaitClick(ctx, p, desktop)}
	if result.pinErr == nil {
		result = d.askUntilAccepted(ctx, p)
	}
	if !wentUnanswered(result.pinErr) {
		d.agent.dismissals.remove(key)
	}
	return result
}

// wentUnanswered reports whether a prompt ended without an answer from the user. That includes
// errRetry, with which a prompt closes after its program has given up.
func wentUnanswered(err error) bool {
	outcome := OutcomeOf(err)
	return outcome == Declined || outcome == PromptTimeout || errors.Is(err, errRetry)
}

// awaitClick shows the notification, and returns nil if the user clicks it.
func (d pinExchange) awaitClick(ctx context.Context, p *prompt, desktop DesktopPrompter) error {
	ctx, cancel := context.WithTimeoutCause(ctx, promptTimeout, errIgnored)
	defer cancel()
	stop := context.AfterFunc(p.preempted, cancel)
	defer stop()

	o := d.req.Origin
	switch {
	case desktop.AwaitClick(ctx, o.PID, "Your YubiKey needs its PIN", o.Describe()+"\nClick to enter the PIN."):
		return nil
	case p.preempted.Err() != nil:
		return errPreempted
	case ctx.Err() != nil:
		return context.Cause(ctx)
	}
	return errDismissed
}

func (a *Agent) isInForeground(o Origin) bool {
	job, _ := a.jobOf(o.PID)
	return job.IsInForeground()
}
