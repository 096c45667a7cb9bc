package prompt

import (
	"cmp"
	"context"
	"errors"
	"os"
	"strings"
	"time"

	"github.com/awnumar/memguard"

	"hwagent/internal/platform/peer"
	"hwagent/internal/platform/terminal"
)

const (
	// sayAgainAfter makes one line serve all the processes of a job, such as Ansible's forks.
	sayAgainAfter = 15 * time.Second
	// leaveTime is for a job to end after Ctrl-C. Till then, its other processes get no prompt.
	leaveTime = 2 * time.Second
	// silentWait is how long a person may wait without being told why.
	silentWait = time.Second
)

// terminalPINLabel is worded as OpenSSH words it. lazygit runs git on a hidden terminal, and shows only prompts that it knows.
const terminalPINLabel = "Enter PIN for 'YubiKey':"

// A toldLine is a line that a job was shown.
type toldLine struct {
	place terminal.Place
	line  string
}

// An asker is a method on a terminal that was claimed.
type asker func(context.Context, *terminal.Terminal, question) (*memguard.LockedBuffer, error)

// terminalOf returns the caller's terminal, if this Prompter may use it.
func (p *Prompter) terminalOf(caller int) (*terminal.Terminal, error) {
	if !p.local {
		return nil, terminal.ErrNone
	}
	t, err := terminal.Of(caller)
	if err != nil {
		return nil, err
	}
	if p.leaving.has(t.Place) {
		t.Close()
		return nil, terminal.ErrNone
	}
	return t, nil
}

// isAskedOn reports whether one of our questions is open on the caller's terminal.
func (p *Prompter) isAskedOn(caller int) bool {
	job, _ := peer.JobOf(caller)
	return p.local && len(p.callersTurns.of(job.Terminal)) > 0
}

// checkTerminal returns why the caller's terminal is not worth trying, if it is not.
func (p *Prompter) checkTerminal(caller int) error {
	if p.isAskedOn(caller) {
		return nil // the mode is ours
	}
	t, err := p.terminalOf(caller)
	if err != nil {
		return err
	}
	defer t.Close()
	return t.CheckMode()
}

// inPipeline reports whether the caller has a terminal, on which another program shows its output.
func (p *Prompter) inPipeline(caller int) bool {
	t, err := p.terminalOf(caller)
	if err != nil {
		return false
	}
	defer t.Close()
	return t.InPipeline()
}

func (p *Prompter) onCallersTerminal(caller int, name string, ask asker) method {
	job, _ := peer.JobOf(caller)
	return method{name: name, ask: func(ctx context.Context, q question) (*memguard.LockedBuffer, error) {
		t, err := p.terminalOf(caller)
		if err != nil {
			return nil, err
		}
		defer t.Close()
		if err := t.ClaimOnceSettled(ctx); err != nil {
			return nil, err
		}
		answer, err := ask(ctx, t, q)
		if errors.Is(err, terminal.ErrInterrupted) {
			p.leaving.add(t.Place, leaveTime)
		}
		return answer, err
	}}.inTurn(p.callersTurns.of(job.Terminal))
}

// pointedOut has the caller's terminal say that m is asking on the desktop. The person
// may be elsewhere, as in a tmux that they have attached to from another machine.
func (p *Prompter) pointedOut(caller int, m method) method {
	return method{name: m.name, ask: func(ctx context.Context, q question) (*memguard.LockedBuffer, error) {
		line := "the PIN is asked for on the desktop; if you are not there, run `hwagent unlock` in another terminal"
		if q.confirm || q.isOfLogin {
			line = "a question is open on the desktop; to be asked here, run the command again with SSH_TTY=$(tty)"
		}
		later := time.AfterFunc(silentWait, func() { p.say(caller, line) }) // by when m has shown, or failed
		defer later.Stop()
		return m.ask(ctx, q)
	}}
}

// pinentryFor points a pinentry at the caller's terminal.
func pinentryFor(caller int, program string, env []string) asker {
	return func(ctx context.Context, t *terminal.Terminal, q question) (answer *memguard.LockedBuffer, err error) {
		dialog := pinentry(program, env, t.Path, lookup(peer.Environ(caller), "TERM"))
		terminalErr := t.RunProgram(ctx, func(ctx context.Context) { answer, err = dialog.ask(ctx, q) })
		if answer == nil {
			err = cmp.Or(terminalErr, err)
		}
		return answer, err
	}
}

// onAgentsTerminal has a method wait for the agent's own terminal, which a script may share with ssh.
func (p *Prompter) onAgentsTerminal(name string, ask asker) method {
	return method{name: name, ask: func(ctx context.Context, q question) (*memguard.LockedBuffer, error) {
		t, err := terminal.Controlling()
		if err != nil {
			return nil, err
		}
		defer t.Close()
		if err := t.Claim(); err != nil {
			return nil, err
		}
		return ask(ctx, t, q)
	}}.inTurn(p.terminalTurn)
}

// pinentryForAgent points a pinentry at the agent's terminal.
func pinentryForAgent(program string, env []string) asker {
	return func(ctx context.Context, _ *terminal.Terminal, q question) (*memguard.LockedBuffer, error) {
		return pinentry(program, env, terminal.ControllingPath, os.Getenv("TERM")).ask(ctx, q)
	}
}

func askOn(ctx context.Context, t *terminal.Terminal, q question) (answer *memguard.LockedBuffer, err error) {
	if q.confirm {
		var agreed bool
		if agreed, err = t.Confirm(ctx, "hwagent: "+q.text+"\nAllow?"); agreed {
			answer = yes()
		}
	} else {
		answer, err = t.Secret(ctx, "hwagent: "+q.whole()+"\n"+cmp.Or(q.label, terminalPINLabel)+" ")
	}
	if errors.Is(err, terminal.ErrCancelled) {
		return nil, nil
	}
	return answer, err
}

// Explain writes the first two lines of text on the caller's terminal, unless that is stopped.
func (p *Prompter) Explain(caller int, text string) { p.say(caller, text) }

// say reports whether the caller's terminal shows text, by now. It never writes into
// an open question.
func (p *Prompter) say(caller int, text string) bool {
	if p.isAskedOn(caller) {
		return false
	}
	t, err := p.terminalOf(caller)
	if err != nil {
		return false
	}
	defer t.Close()
	lines := strings.Split(text, "\n")
	text = "hwagent: " + strings.Join(lines[:min(len(lines), 2)], "\nhwagent: ")
	isNew := p.told.add(toldLine{t.Place, text}, sayAgainAfter)
	if !isNew {
		return true
	}
	return t.Say(text)
}
