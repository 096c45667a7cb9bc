// Package prompt asks the person for a PIN or a yes, and shows them notices. How
// is decided each time, because the agent may start before the desktop does.
package prompt

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/awnumar/memguard"

	"hwagent/internal/platform/peer"
	"hwagent/internal/platform/terminal"
)

// A question asks for a PIN or, with confirm set, for a yes.
type question struct {
	text, problem string
	confirm       bool
	isOfLogin     bool   // it is tsh's, which `hwagent unlock` cannot answer
	label         string // of the field, if that is not for the PIN
}

// A method is one way to reach the person. Its ask returns nil for no or cancel,
// an empty buffer for yes, and an error only if the person was not reached.
type method struct {
	name string
	ask  func(context.Context, question) (*memguard.LockedBuffer, error)

	isDialog bool // true if it opens a window on the desktop
}

func (m method) inTurn(turn chan struct{}) method {
	return method{name: m.name, ask: func(ctx context.Context, q question) (*memguard.LockedBuffer, error) {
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
	*shared
	local bool // the caller's terminal may be used
}

type shared struct {
	pinentry string
	logger   *slog.Logger

	// Each admits one question at a time. PIN prompts are few, one for each card,
	// and a remote host's flood of confirmations must not keep them waiting.
	terminalTurn, confirmTurn chan struct{}

	callersTurns turns
	leaving      recent[terminal.Place] // the jobs that were interrupted
	told         recent[toldLine]

	failed atomic.Pointer[string] // the methods, if they all failed last time

	closed  context.Context
	close   context.CancelCauseFunc
	showing sync.RWMutex // held for reading by each question and notice
}

// New returns a Prompter that tries pinentry, if not empty, before all else.
func New(pinentry string, logger *slog.Logger) *Prompter {
	s := &shared{
		pinentry:     pinentry,
		logger:       logger,
		terminalTurn: make(chan struct{}, 1),
		confirmTurn:  make(chan struct{}, 1),
	}
	s.closed, s.close = context.WithCancelCause(context.Background())
	return &Prompter{shared: s}
}

// Local returns p for requests that are not forwarded. Only it uses a caller's terminal.
func (p *Prompter) Local() *Prompter { return &Prompter{p.shared, true} }

// Close takes down what is showing, and waits a moment for that. Else the process
// could end with a dialog left on the screen, or a terminal without echo.
func (p *Prompter) Close() {
	p.close(terminal.ErrClosing)
	gone := make(chan struct{})
	go func() {
		p.showing.Lock()
		defer p.showing.Unlock()
		close(gone)
	}()
	select {
	case <-gone:
	case <-time.After(terminal.StopTime + 3*exitWait):
	}
}

// Method names the way that a question for caller would be tried first. It is ""
// if there is none, or only those that failed last time. A caller such as
// `hwagent doctor | less` is judged as if it had its terminal to itself.
func (p *Prompter) Method(ctx context.Context, caller int) string {
	hasTerminal := p.checkTerminal(caller) == nil || p.inPipeline(caller)
	methods := p.methods(ctx, caller, hasTerminal)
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

func (p *Prompter) ask(ctx context.Context, caller int, q question) (*memguard.LockedBuffer, error) {
	p.showing.RLock()
	defer p.showing.RUnlock()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(p.closed, func() { cancel(terminal.ErrClosing) })()

	terminalErr := p.checkTerminal(caller)
	methods := p.methods(ctx, caller, terminalErr == nil)
	var failures []string
	allBroken := true
	for _, m := range methods {
		if q.confirm {
			m = m.inTurn(p.confirmTurn)
		}
		answer, err := m.ask(ctx, q)
		if err == nil {
			p.failed.Store(nil)
			return answer, nil
		}
		if ctx.Err() != nil || errors.Is(err, terminal.ErrLeft) {
			p.failed.Store(nil)
			return nil, cmp.Or(context.Cause(p.closed), err)
		}
		p.logger.Warn("a way to prompt failed", "method", m.name, "reason", err)
		failures = append(failures, fmt.Sprintf("%s: %v", m.name, err))
		allBroken = allBroken && !isOccupied(err)
	}
	if allBroken {
		p.failed.Store(new(names(methods)))
	}
	if terminalErr != nil && !errors.Is(terminalErr, terminal.ErrNone) {
		failures = append(failures, fmt.Sprintf("%s: %v", callersTerminal, terminalErr))
	}
	if len(failures) == 0 {
		return nil, errors.New("found no desktop with a pinentry, no SSH_ASKPASS and no terminal that may be used")
	}
	return nil, errors.New(strings.Join(failures, "; "))
}

// isOccupied reports whether a terminal has failed only for what runs there now, which
// says nothing about the next question.
func isOccupied(err error) bool {
	return errors.Is(err, terminal.ErrContended) ||
		errors.Is(err, terminal.ErrUnsettled) ||
		errors.Is(err, terminal.ErrNone)
}

// PIN returns what the person typed, or nil if they cancelled.
func (p *Prompter) PIN(ctx context.Context, caller int, text, problem string) (*memguard.LockedBuffer, error) {
	return p.ask(ctx, caller, question{text: text, problem: problem})
}

// ForLogin is PIN for one of tsh's questions. The label is "" for the PIN.
func (p *Prompter) ForLogin(ctx context.Context, label, text, problem string) (*memguard.LockedBuffer, error) {
	return p.ask(ctx, os.Getpid(), question{text: text, problem: problem, isOfLogin: true, label: label})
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
// agent's terminal. Its title goes to the caller's terminal too, since a banner is
// easily missed, and to the log.
func (p *Prompter) Notify(caller int, title, text string) (dismiss func()) {
	p.logger.Info("notice", "title", title)
	ctx, cancel := context.WithCancel(p.closed)
	go func() {
		p.showing.RLock()
		defer p.showing.RUnlock()
		said := p.say(caller, title)
		if (said && peer.Remote(caller)) || showNotice(ctx, caller, title, text) == nil || said || ctx.Err() != nil {
			return
		}
		if t, err := terminal.Controlling(); err == nil {
			t.Say(title + "\n" + text)
			t.Close()
		}
	}()
	return cancel
}

// Announce posts a desktop notification that stays after this process has ended.
func (p *Prompter) Announce(title, text string) {
	ctx, cancel := context.WithTimeout(p.closed, 2*time.Second)
	defer cancel()
	_ = postNotice(ctx, title, text)
}

func yes() *memguard.LockedBuffer { return memguard.NewBuffer(0) }

// whole is the question as one text, for what has no place for the problem.
func (q question) whole() string { return strings.TrimSpace(q.text + "\n" + q.problem) }

// inert keeps a dialog toolkit that guesses at rich text from finding a tag.
var inert = strings.NewReplacer("<", "‹", ">", "›")
