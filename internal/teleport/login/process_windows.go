package login

import (
	"context"
	"errors"

	"golang.org/x/sys/windows"
)

// hasEnded reports whether the parent with this PID has exited. It has to open that process, because on
// Windows the parent PID does not change when the parent exits.
func hasEnded(parent int) bool {
	process, err := windows.OpenProcess(windows.SYNCHRONIZE, false, uint32(parent))
	if err != nil {
		// This error means that there is no such process.
		return parent > 0 && errors.Is(err, windows.ERROR_INVALID_PARAMETER)
	}
	defer windows.CloseHandle(process)
	state, _ := windows.WaitForSingleObject(process, 0)
	return state == windows.WAIT_OBJECT_0
}

// untilSuspended only makes the context cancellable, because Windows has no Ctrl-Z.
func untilSuspended(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithCancel(ctx)
}
