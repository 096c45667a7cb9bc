package system

import (
	"context"
	"time"
)

// WasInterrupted reports whether a child process has failed because of Ctrl-C, which cancels ctx. It waits
// a moment, because the child gets the signal at the same time and may exit before this process has
// handled it.
func WasInterrupted(ctx context.Context) bool {
	const signalDelay = 250 * time.Millisecond // long enough even on a busy machine
	select {
	case <-ctx.Done():
	case <-time.After(signalDelay):
	}
	return ctx.Err() != nil
}
