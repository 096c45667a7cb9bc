package login

import (
	"context"
	"errors"
	"fmt"
	"os/exec"

	"hwagent/internal/platform/terminal"
)

// hasPTY is false on Windows. tsh prompts on the console by itself, and the agent later asks for the PIN again.
const hasPTY = false

func (in *interaction) isPrompting() bool { return in.prompting.Load() && in.console.HidesTyping() }

func (in *interaction) run(ctx context.Context, cmd *exec.Cmd) (lastOutput string, err error) {
	cmd.Stdout = in.stdout
	cmd.Stderr = in.stderr
	if in.console == nil {
		return "", cmd.Run()
	}
	cmd.Stdin = in.console.In
	in.prompting.Store(true) // tsh may prompt at any time.
	err = cmd.Run()
	if err != nil {
		// The user may still be typing a secret if the login was aborted, but not if they pressed Ctrl-C.
		if _, isAborted := errors.AsType[abortedError](context.Cause(ctx)); isAborted {
			fmt.Fprint(in.console.Out, "\a\n\nhwagent: STOP TYPING: tsh is no longer reading what you type\n\n")
			in.console.DiscardTyping(terminal.StopTime)
		}
		in.console.Restore()
	}
	return "", err
}

// askForUncachedPIN does nothing, because on Windows a login never handles the PIN. `hwagent unlock` does.
func (in *interaction) askForUncachedPIN(context.Context, State) {}
