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
		Short: "Create a Teleport key on your YubiKey (tsh login usually does this)",
		Long: `Create a key in one of the YubiKey's slots, and store a certificate next to it that marks it as a
Teleport key. hwagent only uses keys that are marked in this way.

"tsh login" normally does this for you. You need setup in only three cases: to prepare a YubiKey
in advance, to use a YubiKey whose management key was changed, or to mark a key that an
administrator has created.

If the slot already has a key that meets the policy, that key is kept. If it holds anything else,
setup shows it and asks before overwriting it. If setup is interrupted, run it again.`,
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
			err := setup.Run(cmd.Context(), plan, terminalUI{cmd})
			// A status request makes a running agent read the card again.
			_, _ = control.Client(o.sshSocket).Status(cmd.Context())
			return err
		}),
	}
	const policies = "what your cluster requires: " +
		"hardware_key, hardware_key_touch, hardware_key_pin or hardware_key_touch_and_pin"
	choiceFlag(cmd, &plan.Policy, "policy", policies, setup.Policies()...)
	slotFlag(cmd, &plan.Slot, "the slot to use: 9a, 9c, 9d or 9e (default: the one that tsh uses for the policy)")
	serialFlag(cmd.Flags(), &plan.Serial)
	cmd.Flags().BoolVar(&plan.MarkOnly, "mark-only", false,
		"only mark the key that is already in the slot, and never create one")
	o.homesFlag(cmd.Flags())
	o.socketFlag(cmd.Flags())
	return cmd
}
