package prompt

import (
	"context"
	"runtime"

	"hwagent/internal/platform/peer"
)

// WouldInterrupt reports whether caller is a background program whose prompt would be a dialog on the desktop. An
// unknown --pinentry program does not count, because it may be a script that interrupts nobody. Windows has no job
// control, so no program counts as being in the background there.
func (p *Prompter) WouldInterrupt(ctx context.Context, caller int) bool {
	job, _ := peer.JobOf(caller)
	if runtime.GOOS == "windows" || job.IsInForeground() || pinentryKindOf(p.pinentry) == unknownPinentry {
		return false
	}
	methods := p.methods(ctx, caller, false)
	return len(methods) > 0 && methods[0].isDialog
}

// AwaitClick shows a notification that takes no focus, and reports whether the user clicked it before
// ctx ended. If there can be no such notification, it reports true at once, so that the dialog opens.
func (p *Prompter) AwaitClick(ctx context.Context, caller int, title, text string) bool {
	if peer.IsRemote(caller) { // The user does not see this machine's notifications.
		return true
	}
	p.active.RLock()
	defer p.active.RUnlock()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(p.closed, cancel)()

	clicked, err := showClickable(ctx, caller, title, text)
	if ctx.Err() != nil {
		return false
	}
	if err != nil {
		p.logger.Info("cannot show a clickable notification, so the dialog opens directly", "reason", err)
		return true
	}
	return clicked
}
