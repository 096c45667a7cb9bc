//go:build unix

package login

import (
	"context"
	"os"
	"os/signal"
	"syscall"
)

func hasEnded(parent int) bool { return os.Getppid() != parent }

// untilSuspended also ends at a hang-up, which would else leave the terminal as a question has set it.
func untilSuspended(ctx context.Context) (context.Context, context.CancelFunc) {
	if signal.Ignored(syscall.SIGHUP) { // as under nohup
		return signal.NotifyContext(ctx, syscall.SIGTSTP)
	}
	return signal.NotifyContext(ctx, syscall.SIGTSTP, syscall.SIGHUP)
}
