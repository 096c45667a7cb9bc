// Package prompt asks the person for a PIN or a yes, and shows them notices. How
// is decided each time, because the agent may start before the desktop does.
package prompt

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/awnumar/memguard"

	"hwagent/internal/platform/terminal"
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

func (m method) inTurn(turn chan struct{}) method {
	return method{m.name, func(ctx context.Context, q question) (*memguard.LockedBuffer, error) {
		select {
		case turn <- struct{}{}:
			defer func() { <-turn }()
			return m.ask(ctx, q)
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}}
}

// A Prompter is safe for concurrent use.
type Prompter struct {
	pinentry string
	logger   *slog.Logger

	// Each admits one question at a time. PIN prompts are few, one for each card,
	// and a remote host's flood of confirmations must not keep them waiting.
	terminal, confirming chan struct{}

	failed atomic.Pointer[string] // the methods, if they all failed last time

	closed  context.Context
	close   context.CancelFunc
	showing sync.RWMutex // held for reading by each question and notice
}

// New returns a Prompter that tries pinentry, if not empty, before all else.
func New(pinentry string, logger *slog.Logger) *Prompter {
	p := &Prompter{pinentry: pinentry, logger: logger, terminal: make(chan struct{}, 1), confirming: make(chan struct{}, 1)}
	p.closed, p.close = context.WithCancel(context.Background())
	return p
}

// Close takes down what is showing, and waits a moment for that. Else the process
// could end with a dialog left on the screen, or a terminal without echo.
func (p *Prompter) Close() {
	p.close()
	gone := make(chan struct{})
	go func() {
		p.showing.Lock()
		defer p.showing.Unlock()
		close(gone)
	}()
	select {
	case <-gone:
	case <-time.After(3 * exitWait):
	}
}

// Method names the way that a question for caller would be tried first. It is ""
// if there is none, or only those that failed last time.
func (p *Prompter) Method(ctx context.Context, caller int) string {
	methods := p.methods(ctx, caller)
	if failed := p.failed.Load(); len(methods) == 0 || (failed != nil && *failed == names(methods)) {
		return ""
	}
	return methods[0].name
}

func names(methods []method) (all string) {
	for _, m := range methods {
		all += m.name + "\n"
	}
	return all
}

func (p *Prompter) methods(ctx context.Context, caller int) (methods []method) {
	desktops, hasTerminal := desktops(ctx, caller), terminal.Available()
	if p.pinentry != "" {
		var env []string
		if len(desktops) > 0 {
			env = desktops[0]
		}
		if hasTerminal {
			methods = append(methods, pinentry(p.pinentry, env, true).inTurn(p.terminal))
		} else if name := filepath.Base(p.pinentry); name != "pinentry-curses" && name != "pinentry-tty" {
			methods = append(methods, pinentry(p.pinentry, env, false))
		}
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
	if hasTerminal {
		methods = append(methods, method{"the agent's terminal", askTerminal}.inTurn(p.terminal))
	}
	return methods
}

func (p *Prompter) ask(ctx context.Context, caller int, q question) (*memguard.LockedBuffer, error) {
	p.showing.RLock()
	defer p.showing.RUnlock()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(p.closed, cancel)()
	var failures []string
	methods := p.methods(ctx, caller)
	for _, m := range methods {
		if q.confirm {
			m = m.inTurn(p.confirming)
		}
		answer, err := m.ask(ctx, q)
		if err == nil || ctx.Err() != nil {
			p.failed.Store(nil)
			return answer, err
		}
		p.logger.Warn("a way to prompt failed", "method", m.name, "reason", err)
		failures = append(failures, fmt.Sprintf("%s: %v", m.name, err))
	}
	if p.failed.Store(new(names(methods))); len(failures) == 0 {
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
	ctx, cancel := context.WithCancel(p.closed)
	go func() {
		p.showing.RLock()
		defer p.showing.RUnlock()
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
