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
		Short: "Enter your PIN in advance, for scripts and background jobs",
		Long: `Enter your PIN in advance. Use this before you run something that cannot show a PIN prompt, such
as a cron job. The agent caches the PIN for as long as your cluster allows. To see how long that
is, run "hwagent status".

If standard input is not a terminal, the PIN is read from its first line.`,
		Example: "  hwagent unlock\n  hwagent unlock --serial 12345678",
		RunE: o.runWithAgent(func(cmd *cobra.Command) error {
			if err := harden.Process(); err != nil {
				return err
			}
			return unlock.Run(cmd.Context(), control.Client(o.sshSocket), serial, terminalUI{cmd})
		}),
	}
	o.socketFlag(cmd.Flags())
	serialFlag(cmd.Flags(), &serial)
	return cmd
}
