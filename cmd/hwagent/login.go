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
		Short: "Log in to Teleport, and enter your PIN only once",
		Long: `Log in to Teleport by running "tsh login" with these arguments. Without arguments, log in again
to your current cluster. To see the arguments, run "tsh help login".

You enter your PIN once, for both tsh and the agent. The agent then caches it for as long as your
cluster allows. If your login is still valid but the PIN is not cached, you are only asked for the PIN.`,
		Example:               "  hwagent login\n  hwagent login --proxy=teleport.example.com --user=alice",
		Args:                  cobra.ArbitraryArgs,
		ValidArgsFunction:     cobra.NoFileCompletions,
		DisableFlagParsing:    true,
		DisableFlagsInUseLine: true,
		RunE: func(cmd *cobra.Command, args []string) error {
			// The login must continue if the program that reads its output exits.
			signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
			if login.IsDetached() {
				return login.RunDetached(cmd.Context())
			}
			if slices.Contains(args, "--help") || slices.Contains(args, "-h") {
				return cmd.Help()
			}
			folder, state, err := sshsetup.Load()
			homes := certs.DefaultHomes()
			if err != nil || len(homes) == 0 {
				return cmp.Or(err, errors.New("cannot determine the tsh home folder"))
			}
			if err := login.Run(cmd.Context(), folder, state, homes[0], args); err != nil {
				return err
			}
			hosts.FetchAfterLogin(cmd.Context(), homes[0], func(message string) { printWarning(cmd, message) })
			return nil
		},
	}
}
