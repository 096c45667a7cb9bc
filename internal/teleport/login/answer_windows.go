package login

import (
	"context"
	"errors"
	"fmt"
	"os/exec"

	"hwagent/internal/platform/terminal"
)

// hasPTY is false: here tsh asks on the console by itself, and the agent asks for the PIN once more.
const hasPTY = false

func (d *dialogue) isAsking() bool { return d.prompting.Load() && d.console.HidesTyping() }

func (d *dialogue) run(ctx context.Context, cmd *exec.Cmd) (lastOutput string, err error) {
	cmd.Stdout, cmd.Stderr = d.stdout, d.stderr
	if d.console == nil {
		return "", cmd.Run()
	}
	cmd.Stdin = d.console.In
	d.prompting.Store(true) // tsh may ask at any time
	err = cmd.Run()
	if err != nil {
		// A person who has pressed Ctrl-C is not typing.
		if _, isCutOff := errors.AsType[cutOffError](context.Cause(ctx)); isCutOff {
			fmt.Fprint(d.console.Out, "\a\n\nhwagent: STOP TYPING: tsh no longer reads what you type\n\n")
			d.console.DiscardTyping(terminal.StopTime)
		}
		d.console.Restore()
	}
	return "", err
}

// askForUncachedPIN does nothing, because on Windows a login never handles the PIN. `hwagent unlock` does.
func (d *dialogue) askForUncachedPIN(context.Context, State) {}
