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
	pollInterval = 50 * time.Millisecond
	// timeoutMargin is how long before ssh's ConnectTimeout a login is ended. That leaves time to
	// discard what the user is typing, before the shell gets the terminal back.
	timeoutMargin = terminal.StopTime + time.Second
)

var errCancelled = errors.New("the login was cancelled")

// An abortedError says why a login was ended although the user did not cancel it.
type abortedError struct{ error }

// whileWaiting returns a context that ends when ssh exits or is about to time out. A login that outlived
// ssh would compete with the shell for the terminal. Ctrl-Z ends the context too, because a suspended login
// would block all others.
func (s SSH) whileWaiting(ctx context.Context) (context.Context, func()) {
	ctx, stop := untilSuspended(ctx)
	ctx, cancel := context.WithCancelCause(ctx)
	go func() {
		for clock.Sleep(ctx, pollInterval) == nil {
			// Ctrl-C also ends ssh. The pause lets that signal arrive here first, so that it counts as a cancellation.
			if hasEnded(s.PID) && clock.Sleep(ctx, pollInterval) == nil {
				cancel(abortedError{errors.New("ssh has exited")})
			}
			allowed := max(s.ConnectTimeout/2, s.ConnectTimeout-timeoutMargin)
			if s.ConnectTimeout > 0 && time.Since(s.Started) > allowed {
				cancel(abortedError{fmt.Errorf("ssh's ConnectTimeout gives the login only %s", text.Duration(s.ConnectTimeout))})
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
		for clock.Sleep(ctx, pollInterval) == nil {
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
		if clock.Sleep(ctx, pollInterval) != nil {
			return
		}
	}
}
