package login

import (
	"context"
	"errors"
	"fmt"
	"time"

	"hwagent/internal/platform/clock"
	"hwagent/internal/platform/terminal"
	"hwagent/internal/text"
)

const (
	parentPoll = 50 * time.Millisecond
	// A login is ended this long before ssh's ConnectTimeout, while the shell does not have the terminal yet.
	timeoutMargin = terminal.StopTime + time.Second
)

var errCancelled = errors.New("the login was cancelled")

// A cutOffError says why a login was ended without the person's doing.
type cutOffError struct{ error }

// whileItWaits ends when ssh does, or is about to. A login that outlived it would read
// from the terminal beside the shell. Ctrl-Z ends it too, or it would hold up all others.
func (s SSH) whileItWaits(ctx context.Context) (context.Context, func()) {
	ctx, stop := untilSuspended(ctx)
	ctx, cancel := context.WithCancelCause(ctx)
	go func() {
		for clock.Sleep(ctx, parentPoll) == nil {
			// Ctrl-C ends ssh too, and is given the time to reach us first.
			if hasEnded(s.PID) && clock.Sleep(ctx, parentPoll) == nil {
				cancel(cutOffError{errors.New("ssh has ended")})
			}
			if s.ConnectTimeout > 0 && time.Since(s.Started) > max(s.ConnectTimeout/2, s.ConnectTimeout-timeoutMargin) {
				cancel(cutOffError{fmt.Errorf("ssh's ConnectTimeout gives the login only %s", text.Duration(s.ConnectTimeout))})
			}
		}
	}()
	return ctx, func() {
		cancel(nil)
		stop()
	}
}

// whileParentRuns returns a context that ends when the given parent of this process does.
func whileParentRuns(ctx context.Context, parent int) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	go func() {
		defer cancel()
		for clock.Sleep(ctx, parentPoll) == nil {
			if hasEnded(parent) {
				return
			}
		}
	}()
	return ctx, cancel
}

// awaitValid returns when there is a valid login, or ctx has ended.
func (r Request) awaitValid(ctx context.Context) {
	for !r.State().Valid {
		if clock.Sleep(ctx, parentPoll) != nil {
			return
		}
	}
}
