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
	// repeatMessageAfter is how long a job is not shown the same message again. One message thus serves all of its
	// processes, such as Ansible's forks.
	repeatMessageAfter = 15 * time.Second
	// interruptGrace is how long a job gets to exit after Ctrl-C. Until then, its other processes get no prompt on
	// the terminal.
	interruptGrace = 2 * time.Second
	// hintDelay is how long a dialog is open before the caller's terminal mentions it.
	hintDelay = time.Second
)

// terminalPINLabel uses OpenSSH's wording, because lazygit runs git on a hidden terminal and shows only the
// prompts that it recognizes.
const terminalPINLabel = "Enter PIN for 'YubiKey':"

// A shownMessage is a message that was printed for a job.
type shownMessage struct {
	place terminal.Place
	text  string
}

// A terminalAskFunc prompts on a terminal that has already been claimed.
type terminalAskFunc func(context.Context, *terminal.Terminal, request) (*memguard.LockedBuffer, error)

// terminalOf returns the caller's terminal, if this Prompter may use it.
func (p *Prompter) terminalOf(caller int) (*terminal.Terminal, error) {
	if !p.local {
		return nil, terminal.ErrNone
	}
	t, err := terminal.Of(caller)
	if err != nil {
		return nil, err
	}
	if p.interruptedJobs.has(t.Place) {
		t.Close()
		return nil, terminal.ErrNone
	}
	return t, nil
}

// hasOpenPrompt reports whether this process has a prompt open on the caller's terminal.
func (p *Prompter) hasOpenPrompt(caller int) bool {
	job, _ := peer.JobOf(caller)
	return p.local && len(p.callerTerminalLocks.lockFor(job.Terminal)) > 0
}

// checkTerminal returns nil if the caller's terminal is worth trying, and otherwise the reason.
func (p *Prompter) checkTerminal(caller int) error {
	if p.hasOpenPrompt(caller) {
		return nil // The terminal's mode was changed by that prompt, and not by another program.
	}
	t, err := p.terminalOf(caller)
	if err != nil {
		return err
	}
	defer t.Close()
	return t.CheckMode()
}

// inPipeline reports whether the caller has a terminal, and another program shows its output there.
func (p *Prompter) inPipeline(caller int) bool {
	t, err := p.terminalOf(caller)
	if err != nil {
		return false
	}
	defer t.Close()
	return t.InPipeline()
}

// onCallerTerminal returns a method that waits for the caller's terminal, claims it, and calls ask.
func (p *Prompter) onCallerTerminal(caller int, name string, ask terminalAskFunc) method {
	job, _ := peer.JobOf(caller)
	return method{name: name, ask: func(ctx context.Context, req request) (*memguard.LockedBuffer, error) {
		t, err := p.terminalOf(caller)
		if err != nil {
			return nil, err
		}
		defer t.Close()
		if err := t.ClaimOnceSettled(ctx); err != nil {
			return nil, err
		}
		answer, err := ask(ctx, t, req)
		if errors.Is(err, terminal.ErrInterrupted) {
			p.interruptedJobs.add(t.Place, interruptGrace)
		}
		return answer, err
	}}.withLock(p.callerTerminalLocks.lockFor(job.Terminal))
}

// withTerminalHint wraps a desktop method so that the caller's terminal says where the prompt is. The user may not
// be at the desktop, for example after attaching to tmux from another machine.
func (p *Prompter) withTerminalHint(caller int, m method) method {
	return method{name: m.name, ask: func(ctx context.Context, req request) (*memguard.LockedBuffer, error) {
		line := "the PIN prompt is open on the desktop; if you are not there, run `hwagent unlock` in another terminal"
		if req.confirm || req.isFromTsh {
			line = "a prompt is open on the desktop; to be asked here, run the command again with SSH_TTY=$(tty)"
		}
		// By the time the hint is due, m has either opened its dialog or failed.
		timer := time.AfterFunc(hintDelay, func() { p.printForCaller(caller, line) })
		defer timer.Stop()
		return m.ask(ctx, req)
	}}
}

// pinentryForCaller returns a function that runs a pinentry on the caller's terminal.
func pinentryForCaller(caller int, program string, env []string) terminalAskFunc {
	return func(ctx context.Context, t *terminal.Terminal, req request) (answer *memguard.LockedBuffer, err error) {
		dialog := pinentry(program, env, t.Path, lookupEnv(peer.Environ(caller), "TERM"))
		terminalErr := t.RunProgram(ctx, func(ctx context.Context) { answer, err = dialog.ask(ctx, req) })
		if answer == nil {
			err = cmp.Or(terminalErr, err)
		}
		return answer, err
	}
}

// onAgentTerminal returns a method that waits for the agent's own terminal, claims it, and calls ask. The claim is
// needed because a script may run both the agent and ssh on that terminal.
func (p *Prompter) onAgentTerminal(name string, ask terminalAskFunc) method {
	return method{name: name, ask: func(ctx context.Context, req request) (*memguard.LockedBuffer, error) {
		t, err := terminal.Controlling()
		if err != nil {
			return nil, err
		}
		defer t.Close()
		if err := t.Claim(); err != nil {
			return nil, err
		}
		return ask(ctx, t, req)
	}}.withLock(p.agentTerminalLock)
}

// pinentryForAgent returns a function that runs a pinentry on the agent's terminal.
func pinentryForAgent(program string, env []string) terminalAskFunc {
	return func(ctx context.Context, _ *terminal.Terminal, req request) (*memguard.LockedBuffer, error) {
		return pinentry(program, env, terminal.ControllingPath, os.Getenv("TERM")).ask(ctx, req)
	}
}

// askOnTerminal prompts directly on the terminal, without another program.
func askOnTerminal(ctx context.Context, t *terminal.Terminal, req request) (answer *memguard.LockedBuffer, err error) {
	if req.confirm {
		var agreed bool
		agreed, err = t.Confirm(ctx, "hwagent: "+req.text+"\nAllow?")
		if agreed {
			answer = confirmed()
		}
	} else {
		answer, err = t.Secret(ctx, "hwagent: "+req.fullText()+"\n"+cmp.Or(req.label, terminalPINLabel)+" ")
	}
	if errors.Is(err, terminal.ErrCancelled) {
		return nil, nil
	}
	return answer, err
}

// Explain prints the first two lines of text on the caller's terminal, unless its output is stopped.
func (p *Prompter) Explain(caller int, text string) { p.printForCaller(caller, text) }

// printForCaller prints the first two lines of text on the caller's terminal, and reports whether they were shown,
// now or recently. It never writes into an open prompt.
func (p *Prompter) printForCaller(caller int, text string) bool {
	if p.hasOpenPrompt(caller) {
		return false
	}
	t, err := p.terminalOf(caller)
	if err != nil {
		return false
	}
	defer t.Close()
	lines := strings.Split(text, "\n")
	text = "hwagent: " + strings.Join(lines[:min(len(lines), 2)], "\nhwagent: ")
	isNew := p.shownMessages.add(shownMessage{t.Place, text}, repeatMessageAfter)
	if !isNew {
		return true
	}
	return t.Say(text)
}
