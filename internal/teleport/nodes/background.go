package nodes

import (
	"cmp"
	"context"
	"os"
	"os/exec"
	"time"

	"hwagent/internal/control"
	"hwagent/internal/platform/system"
	"hwagent/internal/teleport/tshcall"
)

// This file refreshes lists in the background, which is only done if it needs no PIN and no touch.
// The work happens in a detached `hwagent route --renew`, so it survives the ssh that caused it,
// and its memory is not kept for the length of a connection.

const (
	// A list counts as current for freshFor after it was fetched.
	freshFor = 10 * time.Second
	// maxAgeInUse is the age at which a connection to a cluster refreshes its list.
	maxAgeInUse = time.Hour
	// maxAgeUnused is the age at which a list is refreshed along with another one behind the same proxy.
	maxAgeUnused = 12 * time.Hour
	// retryAfter is the pause after a refresh that has failed.
	retryAfter = time.Minute

	unattendedEnv = tshcall.UnattendedVariable + "=yes"
)

// AwaitRefresh starts a background refresh and waits up to 3 seconds for it. It reports whether
// the list is now current. A slower refresh is left running, for the benefit of the next ssh.
func (l List) AwaitRefresh(ctx context.Context) bool {
	const (
		timeout      = 3 * time.Second
		pollInterval = 10 * time.Millisecond
	)
	if l.isFresh() {
		return true
	}
	if l.hasJustFailed() || !l.IsUnattended(ctx) {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	exited := l.StartRefresh()
	for !l.isFresh() {
		select {
		case <-time.After(pollInterval): // The process goes on with other lists after this one.
		case <-exited:
			return l.isFresh()
		case <-ctx.Done():
			return false
		}
	}
	return true
}

// RefreshIfOld starts a background refresh if the list is missing or over an hour old.
func (l List) RefreshIfOld(ctx context.Context) {
	if l.isDue(context.WithoutCancel(ctx), maxAgeInUse) {
		l.StartRefresh()
	}
}

// StartRefresh runs RefreshUnattended in a detached process. The channel is closed when that exits.
func (l List) StartRefresh() <-chan struct{} {
	exited := make(chan struct{})
	self, _ := os.Executable()
	cmd := exec.Command(self, "route", "--renew="+l.Cluster.Name)
	cmd.SysProcAttr = system.Detached()
	err := cmd.Start()
	go func() {
		if err == nil {
			_ = cmd.Wait()
		}
		close(exited)
	}()
	return exited
}

// RefreshUnattended refreshes this list, and then the old lists of the other clusters behind its proxy.
func (l List) RefreshUnattended(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Minute)
	defer cancel()
	refresh := func(list List) error {
		ctx, cancel := context.WithTimeout(ctx, time.Minute)
		defer cancel()
		return list.refresh(ctx, unattendedEnv)
	}
	if !l.isFresh() && l.IsUnattended(ctx) {
		if err := refresh(l); err != nil {
			return err
		}
	}
	for _, other := range All(l.folder, l.state) {
		if other.Cluster.ProxyHost() == l.Cluster.ProxyHost() && other.isDue(ctx, maxAgeUnused) {
			_ = refresh(other) // A leaf may be offline.
		}
	}
	return nil
}

// CanRefresh reports whether there is a valid login, and an agent that can sign with it.
func (l List) CanRefresh(ctx context.Context) bool {
	login, ok := l.login()
	return ok && (login.Hardware == nil || control.Client(l.state.Socket).Answers(ctx))
}

// IsUnattended reports whether tsh can fetch the list now without a PIN or a touch.
func (l List) IsUnattended(ctx context.Context) bool {
	login, ok := l.login()
	if !ok || login.Hardware == nil {
		return ok
	}
	ttl := *cmp.Or(login.PINCacheTTL, new(time.Duration))
	return control.Client(l.state.Socket).SignsUnattended(ctx, *login.Hardware, ttl)
}

func (l List) isFresh() bool { return isYounger(l.path(), freshFor) }

// isDue reports whether a background refresh should start. That is the case if the list is missing or older than
// age, no refresh was tried within retryAfter, and tsh needs no PIN and no touch.
func (l List) isDue(ctx context.Context, age time.Duration) bool {
	return !isYounger(l.path(), age) && !isYounger(l.attemptFile(), retryAfter) && l.IsUnattended(ctx)
}

// hasJustFailed reports whether a recent attempt has brought no list. An attempt of the last
// few seconds does not count, because it may still be running.
func (l List) hasJustFailed() bool {
	attempt := l.attemptFile()
	return modTime(attempt).After(l.Refreshed()) && isYounger(attempt, retryAfter) && !isYounger(attempt, freshFor)
}
