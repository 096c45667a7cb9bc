//go:build linux

package e2e

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"testing"

	"hwagent/internal/control"
	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

func TestSetupNeverSpendsLastTryWithoutWarning(t *testing.T) {
	w := newWorld(t).withCard(virtualkey.Config{ManagementKey: bytes.Repeat([]byte{0xab}, 24)})
	w.card.SetPIN(testbed.PIN, 3)
	w.card.ProtectManagementKey()
	cmd := w.Command("hwagent", "setup", "--policy", "hardware_key")
	keyboard, err := cmd.StdinPipe()
	w.Check(err)
	setup := w.Start(cmd)
	_, err = io.WriteString(keyboard, "\n") // An empty line means that the PIN protects the management key.
	w.Check(err)
	setup.Await("PIN of YubiKey")

	w.card.SetPIN(testbed.PIN, 1)
	_, err = io.WriteString(keyboard, "111111\n")
	w.Check(err)
	equal(t, "exit status", setup.Status(), 1)
	w.Has(setup.Output.String(), "was not sent")
	equal(t, "tries", w.card.Tries(), 1)
}

// The test process acts as a relay, such as socat, which the agent cannot tell from a local program.
func TestOnlyHwagentsOwnCommandsSpendTheLastTry(t *testing.T) {
	for name, send := range map[string]func(context.Context, control.Client, uint32, []byte) error{
		"check-pin": func(ctx context.Context, agent control.Client, serial uint32, pin []byte) error {
			return agent.CheckPIN(ctx, serial, pin, 1)
		},
		"unlock": func(ctx context.Context, agent control.Client, serial uint32, pin []byte) error {
			_, err := agent.Unlock(ctx, serial, pin)
			return err
		},
		"keep-pin": func(ctx context.Context, agent control.Client, serial uint32, pin []byte) error {
			return agent.KeepPIN(ctx, serial, pin, 0, nil)
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := running(t)
			var err error
			for _, guess := range []string{"111111", "222222", "333333", "444444"} {
				err = send(t.Context(), control.Client(w.SSHSocket), 12345678, []byte(guess))
			}
			equal(t, "tries", w.card.Tries(), 1)
			w.Has(fmt.Sprint(err), "only one try left")

			s := w.inTerminal(w.Command("hwagent", "unlock"))
			s.answer("PIN of YubiKey 12345678: ", testbed.PIN)
			equal(t, "exit status", s.Status(), 0)
			equal(t, "tries", w.card.Tries(), 3)
		})
	}
}
