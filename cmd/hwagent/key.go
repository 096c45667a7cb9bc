package main

import (
	"context"
	"errors"
	"fmt"
	"os/exec"

	"github.com/spf13/cobra"

	"hwagent/certs"
	"hwagent/internal/gitsign"
	"hwagent/internal/sshsetup"
)

func keyCommand() *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:   "key",
		Short: "Print your public key, for example to sign git commits",
		Long: `Print the public key of your current Teleport login. This works even if the login has expired.
The example sets up git to sign commits with this key. That also works from an editor.`,
		Example: `  git config gpg.format ssh
  git config gpg.ssh.program "$(command -v hwagent)"
  git config user.signingkey "key::$(hwagent key)"`,
		RunE: o.runE(func(cmd *cobra.Command) error {
			logins, _ := certs.NewStore(o.homes...).Logins()
			key := gitsign.CurrentKey(logins)
			if key == "" {
				return errors.New("you have no login with a hardware key\nlog in first: hwagent login")
			}
			_, err := fmt.Fprintln(cmd.OutOrStdout(), key)
			return err
		}),
	}
	o.homesFlag(cmd.Flags())
	return cmd
}

// runAsSSHKeygen lets hwagent be git's gpg.ssh.program. git passes only ssh-keygen's arguments to that
// program, so this cannot be a subcommand.
func runAsSSHKeygen(ctx context.Context, args []string) (status int) {
	_, state, _ := sshsetup.Load()
	logins, _ := certs.NewStore(certs.DefaultHomes()...).Logins()
	keygen, err := gitsign.Keygen(ctx, state.Socket, logins, args)
	if err == nil {
		err = keygen.Run()
	}
	if failed, ok := errors.AsType[*exec.ExitError](err); ok {
		return failed.ExitCode()
	}
	if err != nil {
		printError(err)
		return 1
	}
	return 0
}
