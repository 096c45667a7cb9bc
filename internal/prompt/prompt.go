// Package prompt asks the user for a PIN or a confirmation, and shows notifications. It chooses how to do so
// for each prompt, because the agent may start before the desktop does.
//
//   - prompt.go has the Prompter, which tries each method in turn.
//   - choose.go decides which kinds of method apply, and in which order. methods.go gathers the facts for that
//     decision, and finds the installed programs.
//   - pinentry.go, askpass.go, terminal.go and dialog_windows.go implement the methods. child.go runs the
//     dialog programs.
//   - The desktop files find the desktop on each system, and the notify files show notifications on it.
//   - background.go and the click files keep a background program's prompt from taking the keyboard focus.
//   - environment.go lets a command prompt in the same place as the agent.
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

// A request is the content of one prompt. It asks for a PIN or, if confirm is set, for a confirmation.
type request struct {
	text, problem string // problem says what was wrong with the previous answer, or is ""
	confirm       bool
	isFromTsh     bool   // true for a prompt of `tsh login`, which `hwagent unlock` cannot answer
	label         string // the input field's label, or "" if the prompt is for the PIN
}

// A method is one way to prompt the user. Its ask function returns nil if the user declines or cancels, and an
// empty buffer for a confirmation. It returns an error only if the user could not be asked.
type method struct {
	name string
	ask  func(context.Context, request) (*memguard.LockedBuffer, error)

	isDialog bool // true if it opens a window on the desktop
}

// withLock returns a method that holds lock, a channel with capacity 1, while m asks.
func (m method) withLock(lock chan struct{}) method {
	return method{name: m.name, ask: func(ctx context.Context, req request) (*memguard.LockedBuffer, error) {
		select {
		case lock <- struct{}{}:
			defer func() { <-lock }()
			return m.ask(ctx, req)
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}}
}

// A Prompter shows prompts and notifications. It is safe for concurrent use.
type Prompter struct {
	*sharedState
	local bool // true if the caller's terminal may be used
}

// sharedState is shared by a Prompter and the result of its Local method.
type sharedState struct {
	pinentry string
	logger   *slog.Logger

	// Each of these locks admits one prompt at a time. Confirmations have their own, so that a flood of them from
	// a remote host cannot delay the PIN prompts, of which there is at most one for each card.
	agentTerminalLock, confirmLock chan struct{}

	callerTerminalLocks terminalLocks
	interruptedJobs     expiringSet[terminal.Place] // the jobs whose prompt was just ended by Ctrl-C
	shownMessages       expiringSet[shownMessage]

	failedMethods atomic.Pointer[string] // the methodNames of the last prompt, if all of its methods failed

	closed context.Context
	close  context.CancelCauseFunc
	active sync.RWMutex // held for reading by each open prompt and notification
}

// New returns a Prompter. If pinentry is not empty, that program is tried before any other method.
func New(pinentry string, logger *slog.Logger) *Prompter {
	s := &sharedState{
		pinentry:          pinentry,
		logger:            logger,
		agentTerminalLock: make(chan struct{}, 1),
		confirmLock:       make(chan struct{}, 1),
	}
	s.closed, s.close = context.WithCancelCause(context.Background())
	return &Prompter{sharedState: s}
}

// Local returns a Prompter for requests that are not forwarded. Unlike p, it may use the caller's terminal.
func (p *Prompter) Local() *Prompter { return &Prompter{p.sharedState, true} }

// Close ends all prompts and notifications, and waits briefly for them to close. Otherwise the process could exit
// with a dialog left on the screen, or with a terminal's echo turned off.
func (p *Prompter) Close() {
	p.close(terminal.ErrClosing)
	done := make(chan struct{})
	go func() {
		p.active.Lock()
		defer p.active.Unlock()
		close(done)
	}()
	select {
	case <-done:
	case <-time.After(terminal.StopTime + 3*exitTimeout):
	}
}

// Method returns the name of the first method that a prompt for caller would try. It returns "" if there is none,
// or if the same methods all failed last time. A caller in a pipeline, such as `hwagent doctor | less`, is treated
// as if it had the terminal to itself.
func (p *Prompter) Method(ctx context.Context, caller int) string {
	hasTerminal := p.checkTerminal(caller) == nil || p.inPipeline(caller)
	methods := p.methods(ctx, caller, hasTerminal)
	if failed := p.failedMethods.Load(); len(methods) == 0 || (failed != nil && *failed == methodNames(methods)) {
		return ""
	}
	return methods[0].name
}

func methodNames(methods []method) (all string) {
	for _, m := range methods {
		all += m.name + "\n"
	}
	return all
}

// ask tries each method until one reaches the user, and returns that method's answer.
func (p *Prompter) ask(ctx context.Context, caller int, req request) (*memguard.LockedBuffer, error) {
	p.active.RLock()
	defer p.active.RUnlock()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(p.closed, func() { cancel(terminal.ErrClosing) })()

	terminalErr := p.checkTerminal(caller)
	methods := p.methods(ctx, caller, terminalErr == nil)
	var failures []string
	allBroken := true
	for _, m := range methods {
		if req.confirm {
			m = m.withLock(p.confirmLock)
		}
		answer, err := m.ask(ctx, req)
		if err == nil {
			p.failedMethods.Store(nil)
			return answer, nil
		}
		if ctx.Err() != nil || errors.Is(err, terminal.ErrLeft) {
			p.failedMethods.Store(nil)
			return nil, cmp.Or(context.Cause(p.closed), err)
		}
		p.logger.Warn("a prompt method failed", "method", m.name, "reason", err)
		failures = append(failures, fmt.Sprintf("%s: %v", m.name, err))
		allBroken = allBroken && !isTerminalBusy(err)
	}
	if allBroken {
		p.failedMethods.Store(new(methodNames(methods)))
	}
	if terminalErr != nil && !errors.Is(terminalErr, terminal.ErrNone) {
		failures = append(failures, fmt.Sprintf("%s: %v", callerTerminal, terminalErr))
	}
	if len(failures) == 0 {
		return nil, errors.New("found no desktop with a pinentry, no SSH_ASKPASS and no usable terminal")
	}
	return nil, errors.New(strings.Join(failures, "; "))
}

// isTerminalBusy reports whether a terminal failed only because of what runs on it now. Such a failure says
// nothing about the next prompt.
func isTerminalBusy(err error) bool {
	return errors.Is(err, terminal.ErrContended) ||
		errors.Is(err, terminal.ErrUnsettled) ||
		errors.Is(err, terminal.ErrNone)
}

// PIN asks for a PIN. It returns what the user typed, or nil if they cancelled.
func (p *Prompter) PIN(ctx context.Context, caller int, text, problem string) (*memguard.LockedBuffer, error) {
	return p.ask(ctx, caller, request{text: text, problem: problem})
}

// ForLogin is like PIN, for one of the prompts of `tsh login`. label names the input field, and is "" for the PIN.
func (p *Prompter) ForLogin(ctx context.Context, label, text, problem string) (*memguard.LockedBuffer, error) {
	return p.ask(ctx, os.Getpid(), request{text: text, problem: problem, isFromTsh: true, label: label})
}

// Confirm asks for a confirmation, and reports whether the user gave it.
func (p *Prompter) Confirm(ctx context.Context, caller int, text string) (bool, error) {
	answer, err := p.ask(ctx, caller, request{text: text, confirm: true})
	if answer != nil {
		answer.Destroy()
	}
	return answer != nil, err
}

// Notify shows a notification until dismiss is called. It uses the desktop, or else the agent's terminal. The
// title also goes to the log, and to the caller's terminal because a banner is easy to miss.
func (p *Prompter) Notify(caller int, title, text string) (dismiss func()) {
	p.logger.Info("notification", "title", title)
	ctx, cancel := context.WithCancel(p.closed)
	go func() {
		p.active.RLock()
		defer p.active.RUnlock()
		printed := p.printForCaller(caller, title)
		if printed && peer.IsRemote(caller) {
			return
		}
		err := showNotification(ctx, caller, title, text)
		if err == nil || printed || ctx.Err() != nil {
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
	_ = postNotification(ctx, title, text)
}

// confirmed returns the answer that stands for a confirmation.
func confirmed() *memguard.LockedBuffer { return memguard.NewBuffer(0) }

// fullText joins the text and the problem, for a method that cannot show them separately.
func (req request) fullText() string { return strings.TrimSpace(req.text + "\n" + req.problem) }

// markupDisabler replaces angle brackets, because some dialog toolkits treat text with tags as rich text.
var markupDisabler = strings.NewReplacer("<", "‹", ">", "›")
