package main

import (
	"github.com/spf13/cobra"

	"hwagent/internal/command/unlock"
	"hwagent/internal/control"
	"hwagent/internal/platform/harden"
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
		RunE: o.runWithAgent(func(cmd *cobra.Command) error {
			if err := harden.Process(); err != nil {
				return err
			}
			return unlock.Run(cmd.Context(), control.Client(o.sshSocket), serial, dialog{cmd})
		}),
	}
	o.socketFlag(cmd.Flags())
	serialFlag(cmd.Flags(), &serial)
	return cmd
}
