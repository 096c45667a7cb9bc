// Package prompt asks the person for a PIN or a yes, and shows them notices. How
// is decided each time, because the agent may start before the desktop does.
package prompt

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os/exec"
	"strings"

	"github.com/awnumar/memguard"

	"hwagent/internal/terminal"
)

// A question asks for a PIN or, with confirm set, for a yes.
type question struct {
	text, problem string
	confirm       bool
}

// A method is one way to reach the person. Its ask returns nil for no or cancel,
// an empty buffer for yes, and an error only if the person was not reached.
type method struct {
	name string
	ask  func(context.Context, question) (*memguard.LockedBuffer, error)
}

// A Prompter shows one question at a time. It is safe for concurrent use.
type Prompter struct {
	pinentry string
	logger   *slog.Logger
	screen   chan struct{}
}

// New returns a Prompter that tries pinentry, if not empty, before all else.
func New(pinentry string, logger *slog.Logger) *Prompter {
	return &Prompter{pinentry, logger, make(chan struct{}, 1)}
}

// Method names the way that a question for caller would be tried first, or is "".
func (p *Prompter) Method(ctx context.Context, caller int) string {
	for _, m := range p.methods(ctx, caller) {
		return m.name
	}
	return ""
}

func (p *Prompter) methods(ctx context.Context, caller int) (methods []method) {
	desktops := desktops(ctx, caller)
	if p.pinentry != "" {
		var env []string
		if len(desktops) > 0 {
			env = desktops[0]
		}
		methods = append(methods, pinentry(p.pinentry, env, terminal.Available()))
	}
	for _, env := range desktops {
		for _, name := range graphicalPinentries(env) {
			if program, err := exec.LookPath(name); err == nil {
				methods = append(methods, pinentry(program, env, false))
			}
		}
	}
	methods = append(methods, askpassMethods(desktops)...)
	methods = append(methods, nativeMethods()...)
	if terminal.Available() {
		methods = append(methods, method{"the agent's terminal", askTerminal})
	}
	return methods
}

func (p *Prompter) ask(ctx context.Context, caller int, q question) (*memguard.LockedBuffer, error) {
	select {
	case p.screen <- struct{}{}:
		defer func() { <-p.screen }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	var failures []string
	for _, m := range p.methods(ctx, caller) {
		answer, err := m.ask(ctx, q)
		if err == nil || ctx.Err() != nil {
			return answer, err
		}
		p.logger.Warn("a way to prompt failed", "method", m.name, "reason", err)
		failures = append(failures, fmt.Sprintf("%s: %v", m.name, err))
	}
	if len(failures) == 0 {
		return nil, errors.New("found no desktop with a pinentry, no SSH_ASKPASS and no terminal")
	}
	return nil, errors.New(strings.Join(failures, "; "))
}

// PIN returns what the person typed, or nil if they cancelled.
func (p *Prompter) PIN(ctx context.Context, caller int, text, problem string) (*memguard.LockedBuffer, error) {
	return p.ask(ctx, caller, question{text: text, problem: problem})
}

// Confirm reports whether the person said yes.
func (p *Prompter) Confirm(ctx context.Context, caller int, text string) (bool, error) {
	answer, err := p.ask(ctx, caller, question{text: text, confirm: true})
	if answer != nil {
		answer.Destroy()
	}
	return answer != nil, err
}

// Notify shows a notice until dismiss is called: on the desktop, else on the
// agent's terminal. It is logged too.
func (p *Prompter) Notify(caller int, title, text string) (dismiss func()) {
	p.logger.Info("notice", "title", title)
	ctx, cancel := context.WithCancel(context.Background())
	go func() {
		if showNotice(ctx, caller, title, text) != nil && ctx.Err() == nil {
			terminal.Say(title + "\n" + text)
		}
	}()
	return cancel
}

func yes() *memguard.LockedBuffer { return memguard.NewBuffer(0) }

// whole is the question as one text, for what has no place for the problem.
func (q question) whole() string { return strings.TrimSpace(q.text + "\n" + q.problem) }

// inert keeps a dialog toolkit that guesses at rich text from finding a tag.
var inert = strings.NewReplacer("<", "‹", ">", "›")

func askTerminal(ctx context.Context, q question) (answer *memguard.LockedBuffer, err error) {
	if q.confirm {
		var agreed bool
		if agreed, err = terminal.Confirm(ctx, "\n"+q.text+"\nAllow?"); agreed {
			answer = yes()
		}
	} else {
		answer, err = terminal.Secret(ctx, "\n"+q.whole()+"\nPIN: ")
	}
	if errors.Is(err, terminal.ErrCancelled) {
		return nil, nil
	}
	return answer, err
}
