//go:build !linux && !windows

package away

import (
	"context"
	"log/slog"
)

// Watch only logs a warning, because a screen lock cannot be detected on this system.
func Watch(_ context.Context, logger *slog.Logger, _ func(reason string)) {
	logger.Warn("on this system, locking the screen does not wipe the PINs; `hwagent lock` does")
}
