package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"hwagent/internal/control"
)

func lockCommand() *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:   "lock",
		Short: "Make the agent forget your cached PINs",
		Long: `Make the agent forget your cached PINs now. The agent keeps running, and asks for the PIN the
next time it needs it.`,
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
