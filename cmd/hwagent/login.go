package main

import (
	"cmp"
	"errors"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/spf13/cobra"

	"hwagent/certs"
	"hwagent/internal/command/hosts"
	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport/login"
)

func loginCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "login [TSH-ARGUMENT...]",
		Short: "Run tsh login, with one PIN for both tsh and the agent",
		Long: `Run "tsh login" with these arguments, or with none renew the current login. The PIN is
asked for once, wherever the agent would ask, and is then kept as long as the cluster allows.
If the login is still valid and the PIN is not cached, it only asks for the PIN.
"tsh help login" lists the arguments.`,
		Example:               "  hwagent login\n  hwagent login --proxy=teleport.example.com --user=alice",
		Args:                  cobra.ArbitraryArgs,
		ValidArgsFunction:     cobra.NoFileCompletions,
		DisableFlagParsing:    true,
		DisableFlagsInUseLine: true,
		RunE: func(cmd *cobra.Command, args []string) error {
			signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // the login goes on if its reader has left
			if login.IsDetached() {
				return login.RunDetached(cmd.Context())
			}
			if slices.Contains(args, "--help") || slices.Contains(args, "-h") {
				return cmd.Help()
			}
			folder, state, err := sshsetup.Load()
			homes := certs.DefaultHomes()
			if err != nil || len(homes) == 0 {
				return cmp.Or(err, errors.New("there is no home folder for tsh"))
			}
			if err := login.Run(cmd.Context(), folder, state, homes[0], args); err != nil {
				return err
			}
			hosts.FetchAfterLogin(cmd.Context(), homes[0], func(message string) { printNotice(cmd, message) })
			return nil
		},
	}
}
