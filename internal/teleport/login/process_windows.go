package login

import (
	"context"
	"errors"

	"golang.org/x/sys/windows"
)

// hasEnded has to look, since a process keeps the id of a parent that is gone.
func hasEnded(parent int) bool {
	process, err := windows.OpenProcess(windows.SYNCHRONIZE, false, uint32(parent))
	if err != nil {
		return parent > 0 && errors.Is(err, windows.ERROR_INVALID_PARAMETER) // there is no such process
	}
	defer windows.CloseHandle(process)
	state, _ := windows.WaitForSingleObject(process, 0)
	return state == windows.WAIT_OBJECT_0
}

// untilSuspended has nothing to wait for, as Windows has no Ctrl-Z.
func untilSuspended(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithCancel(ctx)
}
