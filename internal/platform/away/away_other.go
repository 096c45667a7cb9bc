//go:build !linux

package away

import (
	"context"
	"log/slog"
)

// Watch cannot see sleep or a locked screen here, and says so.
func Watch(_ context.Context, logger *slog.Logger, _ func(reason string)) {
	logger.Warn("on this system, sleep and screen lock do not wipe the PINs; time asleep still counts towards their TTL")
}
