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
		Short: "Test hwagent's assumptions on a real YubiKey",
		Long: `Test what hwagent assumes about logout, touch, timings and sharing, on a slot that is
already marked. Nothing is written to the card, and a wrong PIN is not tried twice.
The report has no serial number and no key, and can be pasted into a bug.`,
		Example: "  hwagent check-card --slot 9d",
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := harden.Process(); err != nil {
				return err
			}
			return cardcheck.Run(cmd.Context(), serial, slot, version(), dialog{cmd})
		},
	}
	slotFlag(cmd, &slot, "9a, 9c, 9d or 9e (default: the marked slot with the strictest policy)")
	serialFlag(cmd.Flags(), &serial)
	return cmd
}
