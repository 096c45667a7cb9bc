package pivagent

import (
	"context"
	"errors"
	"sync"
	"time"
)

// This file keeps a background program, such as an editor that runs `git fetch`, from taking the
// keyboard. Its request gets a notification, and the dialog opens only when the user clicks that.

// maxDismissals bounds the memory that a program with ever new command lines can take.
const maxDismissals = 1024

const howToBeAsked = "to allow it, run: hwagent unlock"

var (
	errDismissed = refuse(Declined, "the notification about the PIN was dismissed\n"+howToBeAsked)
	errIgnored   = refuse(PromptTimeout, "nobody clicked the notification about the PIN within 60 s\n"+howToBeAsked)
	errRepeated  = refuse(NoPrompt, "the PIN is not asked for again, because this command's last request went unanswered\n"+howToBeAsked)

	// errDisplaced ends a notification, so that a command on a terminal can open its own prompt.
	errDisplaced = errors.New("a command on a terminal needs the PIN too")
)

// A dismissal identifies the requests that count as repeats of each other. The command is part of it,
// so that `git push` gets through after `git fetch` was dismissed. A new login changes the time.
type dismissal struct {
	command   string
	loginEnds time.Time
}

// dismissals holds the background requests that the user was shown, and has not answered.
// It is emptied whenever a card accepts a PIN from the user. The zero value is ready for use.
type dismissals struct {
	mu  sync.Mutex
	set map[dismissal]bool
}

func (d *dismissals) add(key dismissal) (isNew bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.set[key] {
		return false
	}
	if d.set == nil || len(d.set) == maxDismissals {
		d.set = make(map[dismissal]bool)
	}
	d.set[key] = true
	return true
}

func (d *dismissals) remove(key dismissal) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.set, key)
}

func (d *dismissals) clear() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.set = nil
}

func (a *Agent) dismissalOf(o Origin) dismissal {
	key := dismissal{command: o.commandLine()}
	logins, _ := a.logins.Logins()
	for _, login := range logins {
		if ends := login.Expires(); ends.After(key.loginEnds) {
			key.loginEnds = ends
		}
	}
	return key
}

// wouldInterrupt returns the prompter with which to ask first, if a dialog for o would interrupt the user.
func (a *Agent) wouldInterrupt(ctx context.Context, o Origin) (DesktopPrompter, bool) {
	desktop, ok := a.config.Prompter.(DesktopPrompter)
	return desktop, ok && desktop.WouldInterrupt(ctx, o.PID)
}

// askFromBackground is askUntilAccepted for a background program. The dismissal is recorded before
// anything shows, so that a PIN which arrives by `hwagent unlock` meanwhile is sure to clear it.
func (d dialogue) askFromBackground(ctx context.Context, p *prompt, desktop DesktopPrompter) promptResult {
	key := d.agent.dismissalOf(d.q.Origin)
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

// wentUnanswered includes errStartOver, with which a prompt closes after its program has given up.
func wentUnanswered(err error) bool {
	outcome := OutcomeOf(err)
	return outcome == Declined || outcome == PromptTimeout || errors.Is(err, errStartOver)
}

func (d dialogue) awaitClick(ctx context.Context, p *prompt, desktop DesktopPrompter) error {
	ctx, cancel := context.WithTimeoutCause(ctx, promptTimeout, errIgnored)
	defer cancel()
	stop := context.AfterFunc(p.wanted, cancel)
	defer stop()

	o := d.q.Origin
	switch {
	case desktop.AwaitClick(ctx, o.PID, "Your YubiKey needs its PIN", o.Describe()+"\nClick to enter the PIN."):
		return nil
	case p.wanted.Err() != nil:
		return errDisplaced
	case ctx.Err() != nil:
		return context.Cause(ctx)
	}
	return errDismissed
}

func (a *Agent) isInForeground(o Origin) bool {
	job, _ := a.jobOf(o.PID)
	return job.IsInForeground()
}
