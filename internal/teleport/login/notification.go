package login

import (
	"context"
	"errors"
	"os"
	"time"
)

// clickTimeout is how long the notification about a login waits for the user.
const clickTimeout = time.Minute

var errDismissed = errors.New("the last login was dismissed or failed, so this command does not start another automatically")

// awaitClick keeps a background program's login from opening a dialog or a browser while the user
// types. It shows a notification instead, and returns nil once the user has clicked it, or has
// logged in some other way.
//
// It takes a lock of its own, which the caller releases after the login. Other background programs
// then wait without a notification each, while a command on a terminal does not wait at all.
func (r detachedRequest) awaitClick(ctx context.Context, lock *loginLock) error {
	if r.SSH.IsInForeground {
		return nil
	}
	in := newInteraction(ctx, r.Request, nil)
	defer in.close()
	if !in.prompter.WouldInterrupt(ctx, os.Getpid()) {
		return nil
	}
	waiting, stop := whileParentRuns(ctx, r.Parent)
	defer stop()
	if _, err := lock.acquire(waiting); err != nil {
		return err
	}
	if found := r.State(); found.Valid || found.isRefused { // In both cases this process will not run tsh login.
		return nil
	}
	if r.wasDismissed() {
		return errDismissed
	}

	ctx, cancel := context.WithTimeout(ctx, clickTimeout)
	defer cancel()
	go func() {
		defer cancel()
		r.awaitValid(ctx)
	}()
	body := in.describe() + "\nClick to log in."
	isClicked := in.prompter.AwaitClick(ctx, os.Getpid(), "Your Teleport login has expired", body)
	if isClicked || r.State().Valid {
		return nil
	}
	r.recordDismissal()
	return errors.New("the notification about the login was dismissed or ignored")
}
