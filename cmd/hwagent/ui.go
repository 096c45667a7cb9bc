package main

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/awnumar/memguard"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"hwagent/internal/platform/terminal"
)

// A terminalUI shows a command's messages and prompts. It prompts on the terminal if there is one. Otherwise
// it reads each answer from a line of standard input.
type terminalUI struct{ cmd *cobra.Command }

func (terminalUI) IsInteractive() bool {
	return term.IsTerminal(int(os.Stdin.Fd())) && terminal.Available()
}

// terminal opens the controlling terminal. It returns nil if the UI is not interactive.
func (ui terminalUI) terminal() *terminal.Terminal {
	if ui.IsInteractive() {
		if t, err := terminal.Controlling(); err == nil {
			return t
		}
	}
	return nil
}

func (ui terminalUI) Say(line string) { fmt.Fprintln(ui.cmd.OutOrStdout(), line) }

func (ui terminalUI) SayError(err error) { ui.cmd.PrintErrln(err) }

func (ui terminalUI) Secret(prompt string) (*memguard.LockedBuffer, error) {
	if t := ui.terminal(); t != nil {
		defer t.Close()
		return t.Secret(ui.cmd.Context(), prompt)
	}
	ui.cmd.PrintErrln(prompt)
	var line *memguard.LockedBuffer
	read := make(chan error, 1)
	go func() {
		var err error
		line, err = terminal.ReadLine(os.Stdin)
		read <- err
	}()
	select {
	case <-ui.cmd.Context().Done():
		return nil, terminal.ErrCancelled
	case err := <-read:
		if errors.Is(err, io.EOF) {
			err = errors.New("no answer: standard input is empty and is not a terminal")
		}
		return line, err
	}
}

func (ui terminalUI) Confirm(prompt string) (bool, error) {
	if t := ui.terminal(); t != nil {
		defer t.Close()
		return t.Confirm(ui.cmd.Context(), prompt)
	}
	answer, err := ui.Secret(prompt + " [y/N]")
	if err != nil {
		return false, err
	}
	defer answer.Destroy()
	return terminal.IsYes(answer.String()), nil
}
