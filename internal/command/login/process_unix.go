//go:build unix

package login

import (
	"context"
	"os"
	"os/signal"
	"syscall"
)

func hasEnded(parent int) bool { return os.Getppid() != parent }

func untilSuspended(ctx context.Context) (context.Context, context.CancelFunc) {
	return signal.NotifyContext(ctx, syscall.SIGTSTP)
}
