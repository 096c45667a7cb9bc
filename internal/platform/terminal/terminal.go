// Package terminal shows prompts and messages on a terminal, which is either the process's own or that of
// a caller, such as the ssh that is waiting for a signature.
//
// A PIN passes through three types. keyReader reads keys into locked memory, lineEditor assembles them
// into a line, and prompt monitors the terminal meanwhile and returns the result.
package terminal

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/awnumar/memguard"

	"hwagent/internal/platform/clock"
)

// These errors say why nothing was read from a terminal.
var (
	ErrNone      = errors.New("there is no usable terminal")
	ErrCancelled = errors.New("cancelled")
	ErrContended = errors.New("another program is reading from it")
	// ErrUnsettled is temporary: the other program may ask for the PIN too, or turn out not to read.
	ErrUnsettled = errors.New("another program is about to read from it")
	// ErrLeft means that the caller has ended, or has lost its terminal.
	ErrLeft = errors.New("the caller has left its terminal")
	// ErrInterrupted is an ErrLeft caused by Ctrl-C, which is meant for the caller's whole job.
	ErrInterrupted = fmt.Errorf("%w (interrupted)", ErrLeft)
	// ErrSuspended is an ErrLeft caused by Ctrl-Z, after which the job may be resumed.
	ErrSuspended = fmt.Errorf("%w (suspended)", ErrLeft)
	// ErrClosing is the cause with which a context is cancelled when the agent is about to exit.
	ErrClosing = errors.New("the agent is exiting")

	errOutputStopped = errors.New("its output is stopped")
)

// A Place identifies a job on a terminal.
type Place struct {
	Path  string
	Group int // the job's process group, or 0 on this process's own terminal
}

// A Terminal is an open terminal device. It must be closed after use.
type Terminal struct {
	tty
	Place
	claimed bool
	after   func(time.Duration) <-chan time.Time // time.After, except in tests
}

func newTerminal(t tty, place Place) *Terminal {
	return &Terminal{tty: t, Place: place, after: time.After}
}

// Controlling returns the process's own terminal, if it is in the foreground of one.
func Controlling() (*Terminal, error) {
	t, err := openControlling()
	if err != nil {
		return nil, err
	}
	return newTerminal(t, Place{Path: ControllingPath}), nil
}

// Available reports whether Controlling would succeed.
func Available() bool {
	t, err := Controlling()
	if err == nil {
		t.Close()
	}
	return err == nil
}

// Claim fails unless hwagent would be the only reader of the terminal. After it succeeds, a prompt is
// aborted as soon as another program is seen to read.
func (t *Terminal) Claim() error {
	if !t.isForeground() {
		return ErrLeft
	}
	if err := t.CheckMode(); err != nil {
		return err
	}
	if t.readInProgress() {
		return ErrContended
	}
	if err := t.checkJob(); err != nil {
		return err
	}
	t.claimed = true
	return nil
}

// ClaimOnceSettled is like Claim, but waits until it is clear whether another program of the job will read
// keys. In `ssh a | ssh b`, the other ssh may be about to ask for the PIN too.
func (t *Terminal) ClaimOnceSettled(ctx context.Context) error {
	const timeout, hintDelay, poll = 10 * time.Second, time.Second, 20 * time.Millisecond
	start, hintShown := time.Now(), false
	for {
		err := t.Claim()
		if !errors.Is(err, ErrUnsettled) || time.Since(start) > timeout {
			return err
		}
		if !hintShown && time.Since(start) > hintDelay {
			hintShown = t.Say("hwagent: waiting for another program in this command that may read from the terminal")
		}
		if err := clock.Sleep(ctx, poll); err != nil {
			return err
		}
	}
}

// Close releases the terminal.
func (t *Terminal) Close() { t.close() }

// Say writes a line, and reports whether the terminal accepted it.
func (t *Terminal) Say(line string) bool { return t.write(line + "\n") }

// Secret shows text as a prompt, and reads a line into locked memory without echo.
func (t *Terminal) Secret(ctx context.Context, text string) (*memguard.LockedBuffer, error) {
	return t.ask(ctx, text, false)
}

// Confirm shows a question, and reports whether the answer is y or yes.
func (t *Terminal) Confirm(ctx context.Context, text string) (bool, error) {
	answer, err := t.ask(ctx, text+" [y/N] ", true)
	if err != nil {
		return false, err
	}
	defer answer.Destroy()
	return IsYes(answer.String()), nil
}

// IsYes reports whether a typed answer is y or yes, in any case.
func IsYes(answer string) bool {
	answer = strings.TrimSpace(answer)
	return strings.EqualFold(answer, "y") || strings.EqualFold(answer, "yes")
}
