package login

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"sync/atomic"

	"hwagent/internal/control"
	"hwagent/internal/platform/system"
	"hwagent/internal/platform/terminal"
	"hwagent/internal/prompt"
	"hwagent/internal/teleport/tsh"
	"hwagent/internal/text"
)

// An interaction handles the prompts and messages between one tsh login and the user.
type interaction struct {
	request        Request
	console        *terminal.Console // This is nil if only dialogs may be used.
	stdout, stderr io.Writer         // These receive tsh's output.
	prompter       *prompt.Prompter

	agent       control.Client
	canCheckPIN bool         // The agent is running, and is new enough to check a PIN.
	pin         *verifiedPIN // This is nil until the card has accepted a PIN.
	prompting   atomic.Bool  // This is true while a prompt is waiting for the user.
	// hasInterruptedUser means that the user was shown a dialog or a browser tab, or asked to tap a key.
	hasInterruptedUser bool
	// isLoggedIn means that tsh has finished, and the PIN is only wanted for the cache.
	isLoggedIn bool

	// The rest describes the current run of tsh.
	sentPIN          bool
	passwordInDialog bool
	lastError        string // This says why the previous run has failed.
}

func newInteraction(ctx context.Context, r Request, console *terminal.Console) *interaction {
	in := &interaction{
		request: r,
		console: console,
		stdout:  os.Stderr,
		stderr:  os.Stderr,
		agent:   control.Client(r.Settings.Socket),
	}
	dialogs, err := in.agent.Dialogs(ctx)
	in.canCheckPIN = err == nil
	prompt.Adopt(dialogs.Environment)
	in.prompter = prompt.New(dialogs.Pinentry, slog.New(slog.DiscardHandler))
	if console != nil {
		in.stdout = console.Out
		in.stderr = console.Out
		in.prompter = in.prompter.Local()
	}
	return in
}

func (in *interaction) close() {
	if in.pin != nil {
		in.pin.Destroy()
	}
	in.prompter.Close()
}

func (in *interaction) hasDialogs(ctx context.Context) bool {
	return hasPTY && in.prompter.Method(ctx, os.Getpid()) != ""
}

// logIn runs tsh. If tsh fails after a password from a dialog, it runs again, and the next dialog shows
// the error, which a user without a terminal would not see otherwise.
func (in *interaction) logIn(ctx context.Context, newCommand func() *exec.Cmd) error {
	const maxRuns = 3 // Teleport locks an account after five wrong passwords.
	for runs := 1; ; runs++ {
		in.sentPIN = false
		in.passwordInDialog = false
		lastOutput, err := in.run(ctx, newCommand())
		if err != nil && system.WasInterrupted(ctx) {
			return errCancelled
		}
		if _, hasFailed := errors.AsType[*exec.ExitError](err); !hasFailed {
			return err
		}
		in.lastError = "The login failed: " + text.Clean(tsh.ErrorMessage(lastOutput))
		if in.passwordInDialog && runs < maxRuns && ctx.Err() == nil {
			continue
		}
		if in.console == nil && in.hasInterruptedUser {
			in.prompter.Announce("Not logged in to "+text.Clean(in.request.Cluster.Name), in.lastError+"\nRun: hwagent login")
		}
		return fmt.Errorf("tsh login failed: %w", err)
	}
}

// describe returns the text that tells the user which command wants to log in, and to which cluster.
func (in *interaction) describe() string {
	if in.isLoggedIn {
		return "You are logged in to " + text.Clean(in.request.Cluster.Name) + ", but your PIN is not cached"
	}
	description := "Log in to " + text.Clean(in.request.Cluster.Name)
	s := in.request.SSH
	for _, line := range [][2]string{{"Command", s.Ran.Line}, {"For", s.Purpose}} {
		if line[1] != "" {
			description += "\n" + line[0] + ": " + text.Clean(line[1])
		}
	}
	return description
}
