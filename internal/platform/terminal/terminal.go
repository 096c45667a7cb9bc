// Package terminal asks and tells on a terminal: the process's own, or a caller's.
//
// A PIN's way is: listen, which reads keys into locked memory; line, which edits them;
// and question, which watches the terminal meanwhile and returns the result.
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

// Why nothing was read.
var (
	ErrNone      = errors.New("there is no terminal that may be used")
	ErrCancelled = errors.New("cancelled")
	ErrContended = errors.New("another program is reading from it")
	// ErrUnsettled may pass: the program may ask for the PIN too, or turn out not to read.
	ErrUnsettled = errors.New("another program is about to read from it")
	// ErrLeft means that the caller has ended, or has lost its terminal.
	ErrLeft = errors.New("the caller has left its terminal")
	// ErrInterrupted is an ErrLeft by Ctrl-C, which is meant for the caller's whole job.
	ErrInterrupted = fmt.Errorf("%w with its job", ErrLeft)
	// ErrSuspended is an ErrLeft by Ctrl-Z, after which the job may come back.
	ErrSuspended = fmt.Errorf("%w for now", ErrLeft)
	// ErrClosing, as the cause of a context's end, means that the agent is about to exit.
	ErrClosing = errors.New("the agent is exiting")

	errOutputStopped = errors.New("its output is stopped")
)

// A Place is a job on a terminal.
type Place struct {
	Path  string
	Group int // 0 on our own
}

// A Terminal is open until Close.
type Terminal struct {
	tty
	Place
	claimed bool
	after   func(time.Duration) <-chan time.Time // the clock of a question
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

// Claim fails unless the keys would be ours alone. A question then ends as soon as
// another program is seen to read.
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

// ClaimOnceSettled waits for another program of the job to show whether it reads keys.
// In `ssh a | ssh b`, the first may be about to ask too.
func (t *Terminal) ClaimOnceSettled(ctx context.Context) error {
	const timeout, hintDelay, poll = 10 * time.Second, time.Second, 20 * time.Millisecond
	start, hintShown := time.Now(), false
	for {
		err := t.Claim()
		if !errors.Is(err, ErrUnsettled) || time.Since(start) > timeout {
			return err
		}
		if !hintShown && time.Since(start) > hintDelay {
			hintShown = t.Say("hwagent: waiting for another program of this command, which may need the keyboard")
		}
		if err := clock.Sleep(ctx, poll); err != nil {
			return err
		}
	}
}

// Close lets go of the terminal.
func (t *Terminal) Close() { t.close() }

// Say writes a line, and reports whether the terminal took it.
func (t *Terminal) Say(line string) bool { return t.write(line + "\n") }

// Secret shows prompt and reads a line without echo, into locked memory.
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

// IsYes reports whether a typed answer agrees.
func IsYes(answer string) bool {
	answer = strings.TrimSpace(answer)
	return strings.EqualFold(answer, "y") || strings.EqualFold(answer, "yes")
}
