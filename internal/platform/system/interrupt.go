package system

import (
	"context"
	"time"
)

// WasInterrupted is asked when a program that we ran has failed. Ctrl-C reaches that program
// and us at once, and it may have ended before we have heard of the signal.
func WasInterrupted(ctx context.Context) bool {
	const signalDelay = 250 * time.Millisecond // ample, on a busy machine too
	select {
	case <-ctx.Done():
	case <-time.After(signalDelay):
	}
	return ctx.Err() != nil
}
