package main

import (
	"errors"

	"github.com/spf13/cobra"

	"hwagent/certs"
	"hwagent/internal/command/setup"
	"hwagent/internal/control"
	"hwagent/internal/platform/harden"
)

func setupCommand() *cobra.Command {
	var o options
	var plan setup.Plan
	cmd := &cobra.Command{
		Use:   "setup",
		Short: "Prepare a slot of the YubiKey for Teleport (tsh login usually does)",
		Long: `Make a key on the YubiKey for tsh to use, and store the certificate that marks it as Teleport's.
"tsh login" does that by itself, so you need setup only to do it ahead of time, for a YubiKey
with a management key of its own, or to mark a key that an administrator has made.

A key that meets the policy is kept. Anything else is shown, and overwritten only after a yes.
If setup is interrupted, run it again.`,
		Example: `  hwagent setup --policy hardware_key_touch_and_pin
  hwagent setup --mark-only --slot 9c`,
		RunE: o.runWithAgent(func(cmd *cobra.Command) error {
			if plan.Policy == "" && (!plan.MarkOnly || plan.Slot == 0) {
				return usageError{errors.New("give --policy, or --mark-only with --slot")}
			}
			if err := harden.Process(); err != nil {
				return err
			}
			plan.Logins, _ = certs.NewStore(o.homes...).Logins()
			err := setup.Run(cmd.Context(), plan, dialog{cmd})
			_, _ = control.Client(o.sshSocket).Status(cmd.Context()) // has a running agent read the card again
			return err
		}),
	}
	const policies = "hardware_key, hardware_key_touch, hardware_key_pin or hardware_key_touch_and_pin"
	choiceFlag(cmd, &plan.Policy, "policy", policies, setup.Policies()...)
	slotFlag(cmd, &plan.Slot, "9a, 9c, 9d or 9e (default: the policy's)")
	serialFlag(cmd.Flags(), &plan.Serial)
	cmd.Flags().BoolVar(&plan.MarkOnly, "mark-only", false, "mark the key that is in the slot; never make one")
	o.homesFlag(cmd.Flags())
	o.socketFlag(cmd.Flags())
	return cmd
}
