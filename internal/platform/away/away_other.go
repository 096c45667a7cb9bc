//go:build !linux && !windows

package away

import (
	"context"
	"log/slog"
)

// Watch cannot see a locked screen here, and says so.
func Watch(_ context.Context, logger *slog.Logger, _ func(reason string)) {
	logger.Warn("on this system, locking the screen does not wipe the PINs; `hwagent lock` does")
}
