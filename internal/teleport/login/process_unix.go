//go:build unix

package login

import (
	"context"
	"os"
	"os/signal"
	"syscall"
)

// hasEnded reports whether the parent with this PID has exited.
func hasEnded(parent int) bool { return os.Getppid() != parent }

// untilSuspended returns a context that ends at Ctrl-Z or a hang-up. A hang-up would otherwise kill the
// process, and leave the terminal in the mode that a prompt has set.
func untilSuspended(ctx context.Context) (context.Context, context.CancelFunc) {
	if signal.Ignored(syscall.SIGHUP) { // This is the case under nohup.
		return signal.NotifyContext(ctx, syscall.SIGTSTP)
	}
	return signal.NotifyContext(ctx, syscall.SIGTSTP, syscall.SIGHUP)
}
