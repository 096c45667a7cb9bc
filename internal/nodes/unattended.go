package nodes

import (
	"cmp"
	"context"
	"os"
	"os/exec"
	"time"

	"hwagent/internal/control"
	"hwagent/internal/platform/system"
	"hwagent/internal/tshcall"
)

// This file renews lists where that costs the person no PIN and no touch.

const (
	// A list counts as the cluster's word for justAsked.
	justAsked = 10 * time.Second
	// That of a cluster in use is due after keptFor, and any other after keptUnusedFor.
	keptFor, keptUnusedFor = time.Hour, 12 * time.Hour
	// retryAfter is the pause after a renewal that has failed.
	retryAfter = 5 * time.Minute

	withoutPrompt = tshcall.UnattendedVariable + "=yes"
)

// RenewUnattended reports whether the list is the cluster's word of this moment.
func (l List) RenewUnattended(ctx context.Context) bool {
	const patience = 5 * time.Second
	if isYounger(l.path(), justAsked) {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return !l.hasJustFailed() && l.needsNoPerson(ctx) && l.renew(ctx, withoutPrompt) == nil
}

// hasJustFailed is false for a renewal that may still be under way.
func (l List) hasJustFailed() bool {
	attempt := l.attemptFile()
	return written(attempt).After(l.Renewed()) && isYounger(attempt, retryAfter) && !isYounger(attempt, justAsked)
}

func (l List) isDue(ctx context.Context, age time.Duration) bool {
	return !isYounger(l.path(), age) && !isYounger(l.attemptFile(), retryAfter) && l.needsNoPerson(ctx)
}

func (l List) needsNoPerson(ctx context.Context) bool {
	login, ok := l.login()
	if !ok || login.Hardware == nil {
		return ok
	}
	ttl := *cmp.Or(login.PINCacheTTL, new(time.Duration))
	return control.Client(l.state.Socket).SignsUnattended(ctx, *login.Hardware, ttl)
}

// RenewLater has RenewDue run if this list is due. That is left to a process of its own, since ours may end at any moment.
func (l List) RenewLater(ctx context.Context) {
	self, err := os.Executable()
	if err != nil || !l.isDue(context.WithoutCancel(ctx), keptFor) {
		return
	}
	cmd := exec.Command(self, "route", "--renew="+l.Cluster.Name)
	cmd.SysProcAttr = system.Detached()
	if cmd.Start() == nil {
		go func() { _ = cmd.Wait() }()
	}
}

// RenewDue renews this list, and then those others behind its proxy that are old, one at a time.
func (l List) RenewDue(ctx context.Context) error {
	const patience = time.Minute
	renew := func(due List, age time.Duration) error {
		if !due.isDue(ctx, age) {
			return nil
		}
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		return due.renew(ctx, withoutPrompt)
	}
	if err := renew(l, keptFor); err != nil {
		return err
	}
	for _, other := range All(l.folder, l.state) {
		if other.Cluster.ProxyHost() == l.Cluster.ProxyHost() {
			_ = renew(other, keptUnusedFor) // a leaf may be offline
		}
	}
	return nil
}
