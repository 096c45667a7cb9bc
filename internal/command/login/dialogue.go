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
)

// A dialogue is all that passes between one tsh login and the person.
type dialogue struct {
	request  Request
	console  *terminal.Console // nil if only dialogs may be used
	out      io.Writer         // for what tsh says
	prompter *prompt.Prompter

	agent     control.Client
	canCheck  bool        // the agent runs, and is new enough to check a PIN
	pin       *typedPIN   // nil until the card has accepted one
	prompting atomic.Bool // a question
	// hasInterrupted means that the person has been given a dialog, a browser's tab, or a key to tap.
	hasInterrupted bool
}

func newDialogue(ctx context.Context, r Request, console *terminal.Console, out io.Writer) *dialogue {
	d := &dialogue{request: r, console: console, out: out, agent: control.Client(r.Settings.Socket)}
	dialogs, err := d.agent.Dialogs(ctx)
	d.canCheck = err == nil
	prompt.Adopt(dialogs.Environment)
	d.prompter = prompt.New(dialogs.Pinentry, slog.New(slog.DiscardHandler))
	if console != nil {
		d.out, d.prompter = console.Out, d.prompter.Local()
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

// logIn runs tsh to its end.
func (d *dialogue) logIn(ctx context.Context, cmd *exec.Cmd) error {
	err := d.run(ctx, cmd)
	if _, hasFailed := errors.AsType[*exec.ExitError](err); hasFailed {
		err = fmt.Errorf("tsh login has failed: %w", err)
	}
	if err != nil && system.WasInterrupted(ctx) {
		return errCancelled
	}
	return err
}
