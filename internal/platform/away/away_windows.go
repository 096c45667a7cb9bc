package away

import (
	"context"
	"log/slog"
	"time"

	"golang.org/x/sys/windows"

	"hwagent/internal/platform/clock"
	"hwagent/internal/platform/window"
)

var (
	wtsapi32   = windows.NewLazySystemDLL("wtsapi32.dll")
	register   = wtsapi32.NewProc("WTSRegisterSessionNotification")
	unregister = wtsapi32.NewProc("WTSUnRegisterSessionNotification")
)

// retryInterval is the delay between attempts to register for session events. An agent that starts at
// logon can be running before the service that sends them.
const retryInterval = 10 * time.Second

// Watch calls onAway when this session is locked or disconnected, and before the
// machine sleeps, until ctx ends.
func Watch(ctx context.Context, logger *slog.Logger, onAway func(reason string)) {
	warned := false
	for ctx.Err() == nil {
		err := window.Run(ctx, func(w *window.Window) error { return watch(w, onAway) })
		if !warned && ctx.Err() == nil {
			logger.Warn("cannot get session events from Windows, "+
				"so locking the screen does not wipe the PINs", "reason", err)
			warned = true
		}
		_ = clock.Sleep(ctx, retryInterval)
	}
}

func watch(w *window.Window, onAway func(reason string)) error {
	const thisSession, powerChange, suspend, sessionChange = 0, 0x218, 4, 0x2b1
	if ok, _, err := register.Call(w.Handle, thisSession); ok == 0 {
		return err
	}
	defer window.Call(unregister, w.Handle)
	return w.Listen(func(message uint32, event uintptr) bool {
		switch {
		case message == powerChange && event == suspend:
			onAway("sleep")
		case message == sessionChange && event == windows.WTS_SESSION_LOCK:
			onAway("screen lock")
		case message == sessionChange && (event == windows.WTS_CONSOLE_DISCONNECT || event == windows.WTS_REMOTE_DISCONNECT):
			onAway("session disconnected")
		}
		return false
	})
}
