package proxy

import (
	"context"
)

// handOver gives ssh's connection to a program, but not after Ctrl-C. The program
// would never hear of that, and would go on without ssh.
func handOver(ctx context.Context, args, env []string) error {
	if ctx.Err() != nil {
		return errCancelled
	}
	return become(args, env)
}
