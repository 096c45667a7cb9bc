//go:build unix

package login

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"time"

	"github.com/awnumar/memguard"

	"hwagent/internal/platform/harden"
	"hwagent/internal/platform/terminal"
	"hwagent/internal/text"
)

// hasPTY means that we can answer tsh's questions.
const hasPTY = true

// dialogTimeout is tsh's own for the PIN.
const dialogTimeout = time.Minute

// passwordHeading is the first line of each password dialog. Scripts rely on it, and a cluster cannot change it.
const passwordHeading = "Enter your Teleport password"

func (d *dialogue) isAsking() bool { return d.prompting.Load() }

// run answers tsh's questions until tsh ends, and returns what it printed after the last answer.
func (d *dialogue) run(ctx context.Context, cmd *exec.Cmd) (lastOutput string, err error) {
	showOutput := func(printed string) { d.show(d.stdout, printed) }
	showErrors := func(printed string) { d.show(d.stderr, printed) }
	tsh, err := startOnPTY(cmd, showOutput, showErrors)
	if err != nil {
		return "", err
	}
	defer tsh.close()
	for {
		q, ok := tsh.nextQuestion()
		if !ok {
			return tsh.said, tsh.result()
		}
		if err := d.answer(ctx, tsh, q); err != nil {
			return "", err
		}
	}
}

// answer lets a question go if tsh does, as when a security key is tapped in place of a code.
func (d *dialogue) answer(ctx context.Context, tsh *tshPTY, q question) error {
	if err := harden.Process(); err != nil {
		return err
	}
	terminal.AllowMending()
	d.prompting.Store(true)
	defer d.prompting.Store(false)
	asking, stop := tsh.whileItWaits(ctx)
	defer stop()

	var err error
	if serial, ok := d.cardFor(asking, q); ok {
		err = d.givePIN(asking, tsh, serial)
	} else {
		var typed *memguard.LockedBuffer
		if typed, err = d.askForOther(asking, q); err == nil {
			err = d.passOn(tsh, q, typed)
		}
	}
	if err != nil && ctx.Err() == nil && !tsh.waits() {
		return nil
	}
	return err
}

// passOn keeps the PIN from the cluster, if it was given for the password: out of habit, or by a script.
func (d *dialogue) passOn(tsh *tshPTY, q question, typed *memguard.LockedBuffer) error {
	defer typed.Destroy()
	isPIN := d.pin != nil && typed.EqualTo(d.pin.Bytes())
	if isPIN && !q.isForSomePIN() {
		return errors.New("that was your PIN, and tsh had asked for something else, so it was not passed on")
	}
	return tsh.enter(typed)
}

// askForOther puts one of tsh's questions to the user: on the terminal, or else in a dialog.
func (d *dialogue) askForOther(ctx context.Context, q question) (*memguard.LockedBuffer, error) {
	if d.console == nil {
		return d.askInDialog(ctx, q, errors.New("tsh has a question for a terminal"))
	}
	if !q.isSecret {
		fmt.Fprint(d.console.Out, text.Plain(q.line()))
		return d.console.ReadLine(ctx)
	}
	t, err := claimTerminal(ctx)
	if err != nil {
		return d.askInDialog(ctx, q, fmt.Errorf("tsh has a question for the terminal, but %w", err))
	}
	defer t.Close()
	typed, err := t.Secret(ctx, text.Plain(q.terminalPrompt())+" ")
	if errors.Is(err, terminal.ErrCancelled) || errors.Is(err, terminal.ErrLeft) {
		return nil, errCancelled
	}
	return typed, err
}

// askInDialog asks for a secret in a dialog. If the question needs a terminal, the error includes whyNot.
func (d *dialogue) askInDialog(ctx context.Context, q question, whyNot error) (*memguard.LockedBuffer, error) {
	if message, ok := q.messageOfTheDay(); ok { // tsh would not wait for Enter without our terminal.
		d.prompter.Announce("Message from "+text.Clean(d.request.Cluster.Name), text.Lines(message))
		return memguard.NewBuffer(0), nil
	}
	if q.isSecret && q.isPasswordPrompt() {
		d.passwordInDialog = true
		return d.ask(ctx, "Password:", passwordHeading+"\n"+d.describe(), d.problem)
	}
	// A script may answer the dialog, and a PIN from a script must not reach the card unchecked.
	if !q.isSecret || (q.mentionsPIN() && d.pin == nil) {
		return nil, fmt.Errorf("%w: %w", errNowhereToAsk, whyNot)
	}
	typed, err := d.ask(ctx, "Answer:", "tsh asks: "+text.Clean(strings.TrimSpace(q.line()))+"\n"+d.describe(), "")
	if err == nil && q.mentionsPIN() && !typed.EqualTo(d.pin.Bytes()) {
		typed.Destroy()
		return nil, errors.New("that is not the PIN that the card has accepted")
	}
	return typed, err
}

// ask asks wherever the agent would. The label is "" for the PIN.
func (d *dialogue) ask(ctx context.Context, label, message, problem string) (*memguard.LockedBuffer, error) {
	ctx, cancel := context.WithTimeout(ctx, dialogTimeout)
	defer cancel()
	typed, err := d.prompter.ForLogin(ctx, label, message, problem)
	d.hasInterrupted = d.hasInterrupted || err == nil || ctx.Err() != nil
	switch {
	case typed != nil:
		return typed, nil
	case ctx.Err() != nil:
		return nil, errors.New("nobody has answered in time")
	case err == nil || errors.Is(err, terminal.ErrLeft):
		return nil, errCancelled
	}
	return nil, fmt.Errorf("%w: %w", errNowhereToAsk, err)
}

var errNowhereToAsk = errors.New("there is nowhere to ask")

// show passes on what tsh says. Without a terminal, what it wants done also becomes a notice.
func (d *dialogue) show(to io.Writer, said string) {
	_, _ = io.WriteString(to, text.Plain(said))
	for line := range strings.Lines(said) {
		notice := ""
		if strings.Contains(line, "browser window") {
			notice = "Sign in, in your browser"
		} else if strings.HasPrefix(line, "Tap ") {
			notice = text.Clean(strings.TrimSpace(line))
		}
		if notice != "" && d.console == nil {
			d.hasInterrupted = true
			d.prompter.Notify(0, notice, d.describe())
		}
	}
}
