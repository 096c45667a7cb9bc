package main

import (
	"encoding/base64"
	"fmt"

	"github.com/spf13/cobra"
	"golang.org/x/crypto/ssh"

	"hwagent/internal/route"
	"hwagent/internal/route/hostcert"
	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
	"hwagent/internal/text"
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
			state, _ := folder.State()
			cluster, ok := route.FindCluster(folder, state, state.Names().Served, host)
			if !ok || encodedKey == "NONE" { // ssh passes NONE before it has connected.
				return nil
			}
			key, err := checkHostKey(cluster, host, encodedKey)
			if err != nil {
				return fmt.Errorf("cannot verify the node %s: %w", text.Clean(host), err)
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s %s", name, ssh.MarshalAuthorizedKey(key))
			return err
		},
	}
}

func checkHostKey(c teleport.Cluster, host, encodedKey string) (ssh.PublicKey, error) {
	blob, err := base64.StdEncoding.DecodeString(encodedKey)
	if err != nil {
		return nil, fmt.Errorf("its key is not in base64: %w", err)
	}
	presented, err := ssh.ParsePublicKey(blob)
	if err != nil {
		return nil, err
	}
	trusted := hostcert.Cluster{Name: c.Name, CAs: c.HostCAs(), Root: c.Root, RootCAs: c.RootCAs()}
	return trusted.Check(host, presented)
}
