package main

import (
	"errors"
	"fmt"
	"os/exec"
	"strings"

	"github.com/spf13/cobra"

	"hwagent/certs"
	"hwagent/internal/sshconfig"
	"hwagent/internal/text"
)

func sshConfigCommand() *cobra.Command {
	var o options
	tsh := "tsh"
	cmd := &cobra.Command{
		Use:   "ssh-config",
		Short: "Print an OpenSSH block for each cluster you are logged in to",
		Long: `Print an OpenSSH block for each cluster, so that "ssh node.cluster" goes through
"tsh proxy ssh" and this agent, and offers only that cluster's certificate.`,
		Example: `  hwagent ssh-config > ~/.ssh/teleport.conf   # and at the top of ~/.ssh/config: Include teleport.conf`,
		RunE: o.runWithAgent(func(cmd *cobra.Command) error {
			logins, _ := certs.NewStore(o.homes...).Logins()
			config, skipped := sshconfig.Render(logins, o.sshSocket, tsh)
			for _, err := range skipped {
				cmd.PrintErrln("hwagent:", text.Lines(err.Error()))
			}
			if config == "" {
				return errors.New("no usable login with a hardware key in " + strings.Join(o.homes, " or ") + "\nlog in first: tsh login")
			}
			if _, err := exec.LookPath(tsh); err != nil {
				cmd.PrintErrf("hwagent: ssh will not find %s: install it, or give its path with --tsh\n", tsh)
			}
			_, err := fmt.Fprint(cmd.OutOrStdout(), config)
			return err
		}),
	}
	o.socketFlag(cmd.Flags())
	o.homesFlag(cmd.Flags())
	cmd.Flags().Var(programValue(&tsh), "tsh", "the tsh that ssh should run (default: tsh, from PATH)")
	return cmd
}
