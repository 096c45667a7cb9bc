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

// A dialog is a command's talk with the person: on the terminal, or else one
// answer a line from standard input.
type dialog struct{ cmd *cobra.Command }

func (dialog) IsInteractive() bool {
	return term.IsTerminal(int(os.Stdin.Fd())) && terminal.Available()
}

// terminal returns nil unless the dialog is interactive.
func (d dialog) terminal() *terminal.Terminal {
	if d.IsInteractive() {
		if t, err := terminal.Controlling(); err == nil {
			return t
		}
	}
	return nil
}

func (d dialog) Say(line string) { fmt.Fprintln(d.cmd.OutOrStdout(), line) }

func (d dialog) SayError(err error) { d.cmd.PrintErrln(err) }

func (d dialog) Secret(prompt string) (*memguard.LockedBuffer, error) {
	if t := d.terminal(); t != nil {
		defer t.Close()
		return t.Secret(d.cmd.Context(), prompt)
	}
	d.cmd.PrintErrln(prompt)
	var line *memguard.LockedBuffer
	read := make(chan error, 1)
	go func() {
		var err error
		line, err = terminal.ReadLine(os.Stdin)
		read <- err
	}()
	select {
	case <-d.cmd.Context().Done():
		return nil, terminal.ErrCancelled
	case err := <-read:
		if errors.Is(err, io.EOF) {
			err = errors.New("no answer: standard input is empty and is not a terminal")
		}
		return line, err
	}
}

func (d dialog) Confirm(question string) (bool, error) {
	if t := d.terminal(); t != nil {
		defer t.Close()
		return t.Confirm(d.cmd.Context(), question)
	}
	answer, err := d.Secret(question + " [y/N]")
	if err != nil {
		return false, err
	}
	defer answer.Destroy()
	return terminal.IsYes(answer.String()), nil
}
