package main

import (
	"github.com/spf13/cobra"

	"hwagent/internal/command/cardcheck"
	"hwagent/internal/platform/harden"
	"hwagent/internal/yubikey"
)

func checkCardCommand() *cobra.Command {
	var slot yubikey.Slot
	var serial uint32
	cmd := &cobra.Command{
		Use:   "check-card",
		Short: "Test that your YubiKey behaves as hwagent expects",
		Long: `Test how your YubiKey handles locking, touches and sharing with other programs, and measure its
speed. This needs a slot that already has a Teleport key. Nothing is written to the YubiKey, and
a wrong PIN is never tried twice.

The output contains no serial number and no key, so you can paste it into a bug report.`,
		Example: "  hwagent check-card --slot 9d",
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := harden.Process(); err != nil {
				return err
			}
			return cardcheck.Run(cmd.Context(), serial, slot, version(), terminalUI{cmd})
		},
	}
	slotFlag(cmd, &slot, "the slot to test: 9a, 9c, 9d or 9e (default: the Teleport key with the strictest policy)")
	serialFlag(cmd.Flags(), &serial)
	return cmd
}
