package proxy

import (
	"context"
	"time"

	"hwagent/internal/platform/clock"
)

// signalDelay is ample for a signal to end our context, on a busy machine too.
const signalDelay = 250 * time.Millisecond

// wasInterrupted is asked when a program that we ran has failed. Ctrl-C reaches that program
// and us at once, and it may have ended before we have heard of the signal.
func wasInterrupted(ctx context.Context) bool {
	_ = clock.Sleep(ctx, signalDelay)
	return ctx.Err() != nil
}

// handOver gives ssh's connection to a program, but not after Ctrl-C. The program
// would never hear of that, and would go on without ssh.
func handOver(ctx context.Context, args, env []string) error {
	if ctx.Err() != nil {
		return errCancelled
	}
	return become(args, env)
}
