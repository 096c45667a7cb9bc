package prompt

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"os"
	"strings"
	"sync"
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

// callers is what is going on on the callers' terminals.
type callers struct {
	mu    sync.Mutex
	turns map[uint64]chan struct{} // by device: one question at a time
	until map[note]time.Time
}

// A note is a line that a job was shown or, without one, that it is leaving.
type note struct {
	place terminal.Place
	line  string
}

// fresh reports whether n is not in force, and then puts it in force for d.
func (c *callers) fresh(n note, d time.Duration) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.until, func(_ note, until time.Time) bool { return !time.Now().Before(until) })
	if _, inForce := c.until[n]; inForce {
		return false
	}
	c.until[n] = time.Now().Add(d)
	return true
}

func (c *callers) turn(device uint64) chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.turns[device] = cmp.Or(c.turns[device], make(chan struct{}, 1))
	return c.turns[device]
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
	if !p.callers.fresh(note{place: t.Place}, 0) {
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
	return p.local && len(p.callers.turn(job.Terminal)) > 0
}

func (p *Prompter) onCallers(caller int, name string, ask asker) method {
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
			p.callers.fresh(note{place: t.Place}, leaveTime)
		}
		return answer, err
	}}.inTurn(p.callers.turn(job.Terminal))
}

func (p *Prompter) pinentryOnCallers(caller int, program string, env []string) method {
	return p.onCallers(caller, program, func(ctx context.Context, t *terminal.Terminal, q question) (answer *memguard.LockedBuffer, err error) {
		lendErr := t.Lend(ctx, func(ctx context.Context) {
			answer, err = pinentry(program, env, t.Path, lookup(peer.Environ(caller), "TERM")).ask(ctx, q)
		})
		if answer == nil {
			err = cmp.Or(lendErr, err)
		}
		return answer, err
	})
}

// onOurs has a method wait for the agent's own terminal, which a script may share with ssh.
func (p *Prompter) onOurs(name string, ask asker) method {
	return method{name, func(ctx context.Context, q question) (*memguard.LockedBuffer, error) {
		t, err := terminal.Own()
		if err != nil {
			return nil, err
		}
		defer t.Close()
		if err := t.Claim(); err != nil {
			return nil, err
		}
		return ask(ctx, t, q)
	}}.inTurn(p.terminal)
}

func (p *Prompter) pinentryOnOurs(program string, env []string) method {
	return p.onOurs(program, func(ctx context.Context, _ *terminal.Terminal, q question) (*memguard.LockedBuffer, error) {
		return pinentry(program, env, terminal.OwnPath, os.Getenv("TERM")).ask(ctx, q)
	})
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
	return !p.callers.fresh(note{t.Place, text}, sayAgainAfter) || t.Say(text)
}
