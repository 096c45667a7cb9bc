package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"hwagent/internal/route"
	"hwagent/internal/sshsetup"
)

func verifyHostCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "verify-host HOST NAME TYPE KEY",
		Short: "Check a node's host certificate (ssh runs this)",
		Long: `This is the KnownHostsCommand for a node. If KEY is a valid certificate for HOST from its
cluster's CA, it prints a known_hosts line for NAME. Otherwise it fails, and ssh disconnects.`,
		Example:           "  KnownHostsCommand hwagent verify-host -- %h %H %t %K",
		Args:              cobra.ExactArgs(4),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			host, name, encodedKey := args[0], args[1], args[3]
			folder, err := sshsetup.DefaultFolder()
			if err != nil {
				return err
			}
			line, err := route.VerifyHost(folder, host, name, encodedKey)
			if err != nil || line == "" {
				return err
			}
			_, err = fmt.Fprint(cmd.OutOrStdout(), line)
			return err
		},
	}
}
