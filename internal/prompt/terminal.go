package prompt

import (
	"cmp"
	"context"
	"errors"
	"os"
	"strings"
	"time"

	"github.com/awnumar/memguard"

	"hwagent/internal/platform/clock"
	"hwagent/internal/platform/peer"
	"hwagent/internal/platform/terminal"
)

const (
	// sayAgainAfter makes one line serve all the processes of a job, such as Ansible's forks.
	sayAgainAfter = 15 * time.Second
	// leaveTime is for a job to end after Ctrl-C. Till then, its other processes get no prompt.
	leaveTime = 2 * time.Second
)

// A toldLine is a line that a job was shown.
type toldLine struct {
	place terminal.Place
	line  string
}

// An asker is a method on a terminal that was claimed.
type asker func(context.Context, *terminal.Terminal, question) (*memguard.LockedBuffer, error)

// terminalOf returns the caller's terminal if this Prompter may use it, else nil.
func (p *Prompter) terminalOf(caller int) *terminal.Terminal {
	if !p.local {
		return nil
	}
	t, err := terminal.Of(caller)
	if err != nil {
		return nil
	}
	if p.leaving.has(t.Place) {
		t.Close()
		return nil
	}
	return t
}

// canAskOn is also true while another of our questions is open there.
func (p *Prompter) canAskOn(caller int) bool {
	if t := p.terminalOf(caller); t != nil {
		t.Close()
		return true
	}
	job, _ := peer.JobOf(caller)
	return p.local && len(p.callersTurns.of(job.Terminal)) > 0
}

func (p *Prompter) onCallersTerminal(caller int, name string, ask asker) method {
	job, _ := peer.JobOf(caller)
	return method{name, func(ctx context.Context, q question) (*memguard.LockedBuffer, error) {
		t := p.terminalOf(caller)
		if t == nil {
			return nil, terminal.ErrNone
		}
		defer t.Close()
		if err := t.Claim(); err != nil {
			_ = clock.Sleep(ctx, 3*time.Second) // that program may ask too, as in `ssh a | ssh b`, and can be asked
			return nil, err
		}
		answer, err := ask(ctx, t, q)
		if errors.Is(err, terminal.ErrSuspended) {
			time.Sleep(100 * time.Millisecond) // for all of the job to stop
		} else if errors.Is(err, terminal.ErrInterrupted) {
			p.leaving.add(t.Place, leaveTime)
		}
		return answer, err
	}}.inTurn(p.callersTurns.of(job.Terminal))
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
	return method{name, func(ctx context.Context, q question) (*memguard.LockedBuffer, error) {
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
		answer, err = t.Secret(ctx, "hwagent: "+q.whole()+"\nPIN: ")
	}
	if errors.Is(err, terminal.ErrCancelled) {
		return nil, nil
	}
	return answer, err
}

// Explain writes the first two lines of text on the caller's terminal, and never blocks.
func (p *Prompter) Explain(caller int, text string) { p.say(caller, text) }

// say reports whether the caller's terminal shows text, by now.
func (p *Prompter) say(caller int, text string) bool {
	t := p.terminalOf(caller)
	if t == nil {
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
