package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"hwagent/internal/control"
)

func lockCommand() *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:     "lock",
		Short:   "Make the agent forget its PINs now",
		Long:    "Make the agent forget its PINs now. It goes on running, and the next signature asks for the PIN.",
		Example: "  hwagent lock",
		RunE: o.runWithAgent(func(cmd *cobra.Command) error {
			if err := control.Client(o.sshSocket).Lock(cmd.Context()); err != nil {
				return err
			}
			_, err := fmt.Fprintln(cmd.OutOrStdout(), "The agent has forgotten its PINs.")
			return err
		}),
	}
	o.socketFlag(cmd.Flags())
	return cmd
}
