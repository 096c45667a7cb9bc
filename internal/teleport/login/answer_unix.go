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

// hasPTY is true where tsh runs on a pseudo-terminal, so that hwagent can answer its prompts.
const hasPTY = true

// dialogTimeout is the same as tsh's own timeout for the PIN.
const dialogTimeout = time.Minute

// passwordHeading is the first line of each password dialog. Scripts rely on it, and a cluster cannot change it.
const passwordHeading = "Enter your Teleport password"

func (in *interaction) isPrompting() bool { return in.prompting.Load() }

// run answers tsh's prompts until tsh exits, and returns what it printed after the last answer.
func (in *interaction) run(ctx context.Context, cmd *exec.Cmd) (lastOutput string, err error) {
	showOutput := func(printed string) { in.show(in.stdout, printed) }
	showErrors := func(printed string) { in.show(in.stderr, printed) }
	tsh, err := startOnPTY(cmd, showOutput, showErrors)
	if err != nil {
		return "", err
	}
	defer tsh.close()
	for {
		prompt, ok := tsh.nextPrompt()
		if !ok {
			return tsh.output, tsh.wait()
		}
		if err := in.answer(ctx, tsh, prompt); err != nil {
			return "", err
		}
	}
}

// answer gets the user's answer to one prompt, and sends it to tsh. It withdraws the prompt if tsh
// stops waiting, as when the user taps a security key instead of typing a code.
func (in *interaction) answer(ctx context.Context, tsh *tshPTY, prompt tshPrompt) error {
	if err := harden.Process(); err != nil {
		return err
	}
	terminal.AllowRepair()
	in.prompting.Store(true)
	defer in.prompting.Store(false)
	promptCtx, stop := tsh.whileWaiting(ctx)
	defer stop()

	var err error
	if serial, ok := in.cardFor(promptCtx, prompt); ok {
		err = in.sendPIN(promptCtx, tsh, serial)
	} else {
		var typed *memguard.LockedBuffer
		if typed, err = in.askUser(promptCtx, prompt); err == nil {
			err = in.sendAnswer(tsh, prompt, typed)
		}
	}
	if err != nil && ctx.Err() == nil && !tsh.isWaiting() {
		return nil
	}
	return err
}

// sendAnswer sends an answer to tsh. It refuses to send the PIN to a prompt that is not for a PIN, so that
// the cluster never gets a PIN that was given as the password, out of habit or by a script.
func (in *interaction) sendAnswer(tsh *tshPTY, prompt tshPrompt, typed *memguard.LockedBuffer) error {
	defer typed.Destroy()
	isPIN := in.pin != nil && typed.EqualTo(in.pin.Bytes())
	if isPIN && !prompt.asksForAnyPIN() {
		return errors.New("you entered your PIN, but tsh asked for something else, so the PIN was not sent to tsh")
	}
	return tsh.writeAnswer(typed)
}

// askUser shows one of tsh's prompts on the terminal, or else in a dialog, and returns the answer.
func (in *interaction) askUser(ctx context.Context, prompt tshPrompt) (*memguard.LockedBuffer, error) {
	if in.console == nil {
		return in.askInDialog(ctx, prompt, errors.New("tsh needs a terminal for its prompt"))
	}
	if !prompt.isSecret {
		fmt.Fprint(in.console.Out, text.Plain(prompt.line()))
		return in.console.ReadLine(ctx)
	}
	t, err := claimTerminal(ctx)
	if err != nil {
		return in.askInDialog(ctx, prompt, fmt.Errorf("tsh needs the terminal for its prompt, but %w", err))
	}
	defer t.Close()
	typed, err := t.Secret(ctx, text.Plain(prompt.terminalPrompt())+" ")
	if errors.Is(err, terminal.ErrCancelled) || errors.Is(err, terminal.ErrLeft) {
		return nil, errCancelled
	}
	return typed, err
}

// askInDialog asks for a secret in a dialog. If the prompt needs a terminal, the error includes whyNot.
func (in *interaction) askInDialog(
	ctx context.Context, prompt tshPrompt, whyNot error,
) (*memguard.LockedBuffer, error) {
	if message, ok := prompt.messageOfTheDay(); ok { // tsh only waits for Enter because of the pseudo-terminal.
		in.prompter.Announce("Message from "+text.Clean(in.request.Cluster.Name), text.Lines(message))
		return memguard.NewBuffer(0), nil
	}
	if prompt.isSecret && prompt.isPasswordPrompt() {
		in.passwordInDialog = true
		return in.ask(ctx, "Password:", passwordHeading+"\n"+in.describe(), in.lastError)
	}
	// A script may answer the dialog, and a PIN from a script must not reach the card unchecked.
	if !prompt.isSecret || (prompt.mentionsPIN() && in.pin == nil) {
		return nil, fmt.Errorf("%w: %w", errCannotPrompt, whyNot)
	}
	message := "tsh asks: " + text.Clean(strings.TrimSpace(prompt.line())) + "\n" + in.describe()
	typed, err := in.ask(ctx, "Answer:", message, "")
	if err == nil && prompt.mentionsPIN() && !typed.EqualTo(in.pin.Bytes()) {
		typed.Destroy()
		return nil, errors.New("that is not the PIN that the YubiKey accepted earlier")
	}
	return typed, err
}

// ask prompts for a secret wherever the agent would. The label is "" for the PIN.
func (in *interaction) ask(ctx context.Context, label, message, problem string) (*memguard.LockedBuffer, error) {
	ctx, cancel := context.WithTimeout(ctx, dialogTimeout)
	defer cancel()
	typed, err := in.prompter.ForLogin(ctx, label, message, problem)
	in.hasInterruptedUser = in.hasInterruptedUser || err == nil || ctx.Err() != nil
	switch {
	case typed != nil:
		return typed, nil
	case ctx.Err() != nil:
		return nil, errors.New("the prompt timed out")
	case err == nil || errors.Is(err, terminal.ErrLeft):
		return nil, errCancelled
	}
	return nil, fmt.Errorf("%w: %w", errCannotPrompt, err)
}

var errCannotPrompt = errors.New("cannot show a prompt")

// show copies tsh's output. Without a terminal, a request to use the browser or to tap a key also becomes a
// notification.
func (in *interaction) show(to io.Writer, output string) {
	_, _ = io.WriteString(to, text.Plain(output))
	for line := range strings.Lines(output) {
		title := ""
		if strings.Contains(line, "browser window") {
			title = "Continue the login in your browser"
		} else if strings.HasPrefix(line, "Tap ") {
			title = text.Clean(strings.TrimSpace(line))
		}
		if title != "" && in.console == nil {
			in.hasInterruptedUser = true
			in.prompter.Notify(0, title, in.describe())
		}
	}
}
