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

// A dialogue is all that passes between one tsh login and the person.
type dialogue struct {
	request        Request
	console        *terminal.Console // nil if only dialogs may be used
	stdout, stderr io.Writer         // for what tsh prints
	prompter       *prompt.Prompter

	agent     control.Client
	canCheck  bool        // the agent runs, and is new enough to check a PIN
	pin       *typedPIN   // nil until the card has accepted one
	prompting atomic.Bool // a question
	// hasInterrupted means that the user was shown a dialog or a browser tab, or asked to tap a key.
	hasInterrupted bool

	// The rest describes the current run of tsh.
	gavePIN          bool
	passwordInDialog bool
	problem          string // why the previous run has failed
}

func newDialogue(ctx context.Context, r Request, console *terminal.Console) *dialogue {
	d := &dialogue{request: r, console: console, stdout: os.Stderr, stderr: os.Stderr, agent: control.Client(r.Settings.Socket)}
	dialogs, err := d.agent.Dialogs(ctx)
	d.canCheck = err == nil
	prompt.Adopt(dialogs.Environment)
	d.prompter = prompt.New(dialogs.Pinentry, slog.New(slog.DiscardHandler))
	if console != nil {
		d.stdout, d.stderr = console.Out, console.Out
		d.prompter = d.prompter.Local()
	}
	return d
}

func (d *dialogue) close() {
	if d.pin != nil {
		d.pin.Destroy()
	}
	d.prompter.Close()
}

func (d *dialogue) hasDialogs(ctx context.Context) bool {
	return hasPTY && d.prompter.Method(ctx, os.Getpid()) != ""
}

// logIn runs tsh. If tsh fails after a password from a dialog, it runs again, and the next dialog shows
// the error, which a user without a terminal would not see otherwise.
func (d *dialogue) logIn(ctx context.Context, newCommand func() *exec.Cmd) error {
	const maxRuns = 3 // Teleport locks an account after five wrong passwords.
	for runs := 1; ; runs++ {
		d.gavePIN, d.passwordInDialog = false, false
		lastOutput, err := d.run(ctx, newCommand())
		if err != nil && system.WasInterrupted(ctx) {
			return errCancelled
		}
		if _, hasFailed := errors.AsType[*exec.ExitError](err); !hasFailed {
			return err
		}
		d.problem = "The login has failed: " + text.Clean(tsh.LastWords(lastOutput))
		if d.passwordInDialog && runs < maxRuns && ctx.Err() == nil {
			continue
		}
		if d.console == nil && d.hasInterrupted {
			d.prompter.Announce("Not logged in to "+text.Clean(d.request.Cluster.Name), d.problem+"\nRun: hwagent login")
		}
		return fmt.Errorf("tsh login has failed: %w", err)
	}
}

// describe says what wants to log in, and to which cluster.
func (d *dialogue) describe() string {
	description, s := "Log in to "+text.Clean(d.request.Cluster.Name), d.request.SSH
	for _, line := range [][2]string{{"Command", s.Ran.Line}, {"For", s.Purpose}} {
		if line[1] != "" {
			description += "\n" + line[0] + ": " + text.Clean(line[1])
		}
	}
	return description
}
