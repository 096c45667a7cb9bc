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

// retryEvery is for a start at logon, which can come before the service that announces.
const retryEvery = 10 * time.Second

// Watch calls left when this session is locked or disconnected, and before the
// machine sleeps, until ctx ends.
func Watch(ctx context.Context, logger *slog.Logger, left func(reason string)) {
	for told := false; ctx.Err() == nil; _ = clock.Sleep(ctx, retryEvery) {
		err := window.Run(ctx, func(w *window.Window) error { return watch(w, left) })
		if !told && ctx.Err() == nil {
			logger.Warn("while Windows does not announce it, locking the screen does not wipe the PINs", "reason", err)
			told = true
		}
	}
}

func watch(w *window.Window, left func(reason string)) error {
	const thisSession, powerChange, suspend, sessionChange = 0, 0x218, 4, 0x2b1
	if ok, _, err := register.Call(w.Handle, thisSession); ok == 0 {
		return err
	}
	defer window.Call(unregister, w.Handle)
	return w.Listen(func(message uint32, event uintptr) bool {
		switch {
		case message == powerChange && event == suspend:
			left("sleep")
		case message == sessionChange && event == windows.WTS_SESSION_LOCK:
			left("screen lock")
		case message == sessionChange && (event == windows.WTS_CONSOLE_DISCONNECT || event == windows.WTS_REMOTE_DISCONNECT):
			left("session disconnected")
		}
		return false
	})
}
