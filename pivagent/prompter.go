package pivagent

import (
	"context"

	"github.com/awnumar/memguard"

	"hwagent/internal/platform/terminal"
)

// A Prompter talks to the person. Text arrives escaped and bounded. Caller is the
// process whose request is the occasion, or 0. A question ends when ctx does. If it has no
// answer for another reason, its error is, or wraps, one of those below.
type Prompter interface {
	// PIN returns what the person typed, or nil if they cancelled. Problem, if
	// not empty, says what was wrong with the last answer.
	PIN(ctx context.Context, caller int, text, problem string) (*memguard.LockedBuffer, error)
	// Confirm reports whether the person said yes.
	Confirm(ctx context.Context, caller int, text string) (bool, error)
	// Notify shows a notice until dismiss is called. Neither may block.
	Notify(caller int, title, text string) (dismiss func())
}

// A LocalPrompter is a Prompter that may use the caller's terminal.
type LocalPrompter interface {
	Prompter
	// Explain shows a caller why it waits or was refused. The request waits for it, so it
	// must soon give up on a terminal that takes no text.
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

// What a Prompter can say instead of an answer. In each case, the other requests
// that wait for the same PIN get a prompt of their own.
var (
	// ErrNowhereToAsk refuses the request as NoPrompt. Any error but the next two counts as this one.
	ErrNowhereToAsk = terminal.ErrNone
	// ErrCallerLeft refuses it as Declined: its program has ended, or was interrupted.
	ErrCallerLeft = terminal.ErrLeft
	// ErrCallerSuspended has the PIN asked for again once that program goes on, as after Ctrl-Z and fg.
	ErrCallerSuspended = terminal.ErrSuspended
)
