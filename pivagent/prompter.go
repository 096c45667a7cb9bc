package pivagent

import (
	"context"

	"github.com/awnumar/memguard"

	"hwagent/internal/platform/terminal"
)

// A Prompter interacts with the user. The text that it gets is already escaped and bounded in
// length. The caller argument is the PID of the process that made the request, or 0.
//
// A prompt must close when ctx is done. If there is no answer for another reason, the error should
// be, or wrap, [ErrNowhereToAsk], [ErrCallerLeft] or [ErrCallerSuspended].
type Prompter interface {
	// PIN returns what the user typed, or nil if they cancelled. If problem is not empty, it says
	// what was wrong with the last answer.
	PIN(ctx context.Context, caller int, text, problem string) (*memguard.LockedBuffer, error)
	// Confirm reports whether the user confirmed.
	Confirm(ctx context.Context, caller int, text string) (bool, error)
	// Notify shows a notification until dismiss is called. Neither Notify nor dismiss may block.
	Notify(caller int, title, text string) (dismiss func())
}

// A LocalPrompter is a Prompter that may use the caller's terminal.
type LocalPrompter interface {
	Prompter
	// Explain tells a caller why it is waiting or was refused. The request waits for Explain, so it
	// must give up quickly if the terminal accepts no output.
	Explain(caller int, text string)
}

// A DesktopPrompter is a Prompter whose dialogs take the keyboard. If Config.Prompter is one, a
// background program's request first gets a notification, and is not repeated after a dismissal.
type DesktopPrompter interface {
	Prompter
	// WouldInterrupt reports whether caller is a background program whose prompt would be a dialog.
	WouldInterrupt(ctx context.Context, caller int) bool
	// AwaitClick shows a notification, and reports whether the user clicked it before ctx ended.
	// Where notifications cannot be clicked, it reports true at once.
	AwaitClick(ctx context.Context, caller int, title, text string) bool
}

// A Prompter returns these errors when it has no answer. In each case, the other requests that wait
// for the same PIN get a prompt of their own.
var (
	// ErrNowhereToAsk means that there is no way to prompt. The request is refused as NoPrompt. Any
	// error other than the next two is treated like this one.
	ErrNowhereToAsk = terminal.ErrNone
	// ErrCallerLeft means that the caller has exited or was interrupted. The request is refused as
	// Declined.
	ErrCallerLeft = terminal.ErrLeft
	// ErrCallerSuspended means that the caller was stopped, as with Ctrl-Z. The PIN is asked for
	// again when it resumes.
	ErrCallerSuspended = terminal.ErrSuspended
)
