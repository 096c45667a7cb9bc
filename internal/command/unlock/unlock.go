// Package unlock asks the user for the PIN ahead of time, and gives it to the running agent.
package unlock

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/awnumar/memguard"

	"hwagent/internal/card/opencard"
	"hwagent/internal/control"
	"hwagent/internal/text"
	"hwagent/internal/yubikey"
)

// maxAttempts is how many times the user can enter a PIN in one run.
const maxAttempts = 3

// A UI shows messages and prompts to the user.
type UI interface {
	Say(line string)
	SayError(err error)
	Secret(prompt string) (*memguard.LockedBuffer, error)
	// IsInteractive reports whether the answers come from a terminal, and not from a pipe or a file.
	IsInteractive() bool
}

// Run asks for the PIN of the card with this serial number, or of the only card if serial is 0,
// and gives it to the agent.
func Run(ctx context.Context, agent control.Client, serial uint32, ui UI) error {
	if serial == 0 {
		status, err := agent.Status(ctx)
		if err != nil {
			return err
		}
		serial, err = onlyCard(status)
		if err != nil {
			return err
		}
	}
	for attempt := 1; ; attempt++ {
		pin, err := readPIN(ctx, ui, agent, serial)
		if err != nil {
			return err
		}
		ttl, err := agent.Unlock(ctx, serial, pin.Bytes())
		pin.Destroy()
		if err == nil {
			ui.Say(successMessage(serial, ttl))
			return nil
		}
		if attempt == maxAttempts || !ui.IsInteractive() {
			return err
		}
		// A user who mistypes the PIN is likely to type it again at once. If the command exited
		// now, that PIN would go to the shell.
		ui.SayError(err)
	}
}

// readPIN prompts for the PIN. If the card has only one try left, it returns a PIN only if that was
// typed on a terminal, at a prompt that warned of the last try.
func readPIN(ctx context.Context, ui UI, agent control.Client, serial uint32) (*memguard.LockedBuffer, error) {
	triesShown, err := agent.Tries(ctx, serial)
	if err != nil {
		return nil, err
	}
	pin, err := ui.Secret(yubikey.PINPrompt(serial, triesShown))
	if err != nil {
		return nil, err
	}
	// Another program may have spent a try while the prompt was open.
	tries, err := agent.Tries(ctx, serial)
	wasWarned := ui.IsInteractive() && triesShown == 1
	if err == nil && (tries > 1 || wasWarned) {
		return pin, nil
	}
	pin.Destroy()
	switch {
	case err != nil:
		return nil, err
	case !ui.IsInteractive():
		return nil, errors.New("only one PIN try is left, so hwagent will not use a PIN from a pipe\n" +
			"run hwagent unlock in a terminal")
	}
	// Prompt again. This time the prompt has the warning.
	return readPIN(ctx, ui, agent, serial)
}

func successMessage(serial uint32, ttl time.Duration) string {
	if ttl == 0 {
		return fmt.Sprintf("YubiKey %d is unlocked for 5 seconds only, because its PIN cache TTL is 0.\n"+
			"Start the command now. "+
			"A command that runs alone in a terminal prompts there, and does not need hwagent unlock.", serial)
	}
	return fmt.Sprintf("The PIN of YubiKey %d is cached for %s.", serial, text.Duration(ttl))
}

// onlyCard returns the serial number of the only card that the agent sees. It fails if there is none, or more
// than one.
func onlyCard(status control.Status) (uint32, error) {
	var serials []uint32
	problem := cmp.Or(status.ServiceError, "no YubiKey is plugged in")
	for _, c := range status.Cards {
		if c.Serial != 0 {
			serials = append(serials, c.Serial)
		}
		problem = cmp.Or(c.Error, problem)
	}
	switch len(serials) {
	case 0:
		return 0, errors.New(problem + "\nsee: hwagent doctor")
	case 1:
		return serials[0], nil
	}
	return 0, opencard.MultipleCardsError(serials)
}
