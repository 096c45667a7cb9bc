// Package clock measures time in a way that includes the time a laptop spends asleep.
package clock

import (
	"context"
	"time"
)

// Since returns the time since t, which must come from time.Now.
//
// The monotonic clock stops during sleep and the wall clock can be set back, so
// the larger of their two answers is the safe one for anything that expires.
func Since(t time.Time) time.Duration {
	now := time.Now()
	return max(now.Sub(t), now.Round(0).Sub(t.Round(0)))
}

// Sleep waits for d. If ctx ends first, it returns the cause.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
