package login

import (
	"context"
	"errors"
	"os"
	"time"
)

// clickTimeout is how long the notification about a login waits for the user.
const clickTimeout = time.Minute

var errWasDismissed = errors.New("the last login was dismissed or has failed, so this command starts none by itself")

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
	d := newDialogue(ctx, r.Request, nil)
	defer d.close()
	if !d.prompter.WouldInterrupt(ctx, os.Getpid()) {
		return nil
	}
	waiting, stop := whileParentRuns(ctx, r.Parent)
	defer stop()
	if _, err := lock.await(waiting); err != nil {
		return err
	}
	if found := r.State(); found.Valid || found.isRefused { // Neither leads to a login here.
		return nil
	}
	if r.wasDismissed() {
		return errWasDismissed
	}

	ctx, cancel := context.WithTimeout(ctx, clickTimeout)
	defer cancel()
	go func() {
		defer cancel()
		r.awaitValid(ctx)
	}()
	if d.prompter.AwaitClick(ctx, os.Getpid(), "Your Teleport login has ended", d.describe()+"\nClick to log in.") || r.State().Valid {
		return nil
	}
	r.noteDismissal()
	return errors.New("the notification about the login was dismissed or ignored")
}
