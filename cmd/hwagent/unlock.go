package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/awnumar/memguard"
	"github.com/spf13/cobra"

	"hwagent/internal/card/opencard"
	"hwagent/internal/control"
	"hwagent/internal/platform/harden"
	"hwagent/internal/text"
	"hwagent/internal/yubikey"
)

func unlockCommand() *cobra.Command {
	var o options
	var serial uint32
	cmd := &cobra.Command{
		Use:   "unlock",
		Short: "Enter the PIN now, for programs that cannot be asked for it",
		Long: `Enter the PIN ahead of time, for programs that the agent cannot ask, such as a cron job.
It is kept as long as your cluster allows, which "hwagent status" shows.
If standard input is not a terminal, the PIN is its first line.`,
		Example: "  hwagent unlock\n  hwagent unlock --serial 12345678",
		RunE:    o.runWithAgent(func(cmd *cobra.Command) error { return unlock(cmd, control.Client(o.sshSocket), serial) }),
	}
	o.socketFlag(cmd.Flags())
	serialFlag(cmd.Flags(), &serial)
	return cmd
}

func unlock(cmd *cobra.Command, agent control.Client, serial uint32) error {
	ctx := cmd.Context()
	if err := harden.Process(); err != nil {
		return err
	}
	if serial == 0 {
		s, err := agent.Status(ctx)
		if err != nil {
			return err
		}
		if serial, err = onlyCard(s); err != nil {
			return err
		}
	}
	person := dialog{cmd}
	for round := 1; ; round++ {
		pin, err := readPIN(ctx, person, agent, serial)
		if err != nil {
			return err
		}
		kept, err := agent.Unlock(ctx, serial, pin.Bytes())
		pin.Destroy()
		if err == nil {
			person.Say(unlockedFor(serial, kept))
			return nil
		}
		if round == 3 || !person.interactive() {
			return err
		}
		// Whoever mistypes is about to type the PIN again: let that not be into the shell.
		cmd.PrintErrln(err)
	}
}

// readPIN returns no PIN that would be the card's last try, unless a person was warned of that.
func readPIN(ctx context.Context, person dialog, agent control.Client, serial uint32) (*memguard.LockedBuffer, error) {
	shown, err := agent.Tries(ctx, serial)
	if err != nil {
		return nil, err
	}
	pin, err := person.Secret(yubikey.PINPrompt(serial, shown))
	if err != nil {
		return nil, err
	}
	tries, err := agent.Tries(ctx, serial) // one may have been lost while we waited
	wasWarned := person.interactive() && shown == 1
	if err == nil && (tries > 1 || wasWarned) {
		return pin, nil
	}
	pin.Destroy()
	switch {
	case err != nil:
		return nil, err
	case !person.interactive():
		return nil, errors.New("only one try is left, and it is not spent from a pipe\nrun hwagent unlock in a terminal")
	}
	return readPIN(ctx, person, agent, serial) // now with the warning
}

func unlockedFor(serial uint32, kept time.Duration) string {
	if kept == 0 {
		return fmt.Sprintf("YubiKey %d is unlocked for 5 seconds only, because its PIN cache TTL is 0.\n"+
			"Start the command now. One that has its terminal to itself is asked there, and needs no unlock.", serial)
	}
	return fmt.Sprintf("The PIN of YubiKey %d is kept for %s.", serial, text.Duration(kept))
}

func onlyCard(s control.Status) (uint32, error) {
	var serials []uint32
	problem := cmp.Or(s.ServiceError, "no YubiKey is plugged in")
	for _, c := range s.Cards {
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
	return 0, opencard.ErrSeveral(serials)
}
