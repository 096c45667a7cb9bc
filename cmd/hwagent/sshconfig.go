package main

import (
	"fmt"
	"io"
	"slices"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"hwagent/internal/command/configure"
	"hwagent/internal/command/hosts"
	"hwagent/internal/control"
	"hwagent/internal/platform/programs"
	"hwagent/internal/route"
	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
	"hwagent/internal/teleport/nodes"
	"hwagent/internal/text"
)

func sshConfigCommand() *cobra.Command {
	var o options
	var tsh, toForget, toAccept string
	var install, uninstall bool
	cmd := &cobra.Command{
		Use:   "ssh-config",
		Short: "Set up ssh to reach your Teleport nodes",
		Long: `With --install, add one Include line to your SSH configuration. After that, "ssh NODE.CLUSTER"
goes through Teleport and uses the key on your YubiKey. Nothing changes for your other hosts.

Without --install, print a Host block for each cluster, which you can paste into a configuration
yourself. A printed block sends every name that ends in the cluster's name through Teleport, even
if it is not a node.`,
		Example: `  hwagent ssh-config --install
  hwagent ssh-config --accept db.example.com
  hwagent ssh-config --forget old.example.com`,
		RunE: o.runWithAgent(func(cmd *cobra.Command) error {
			ctx := cmd.Context()
			command, err := newConfigureCommand(cmd, &o)
			if err != nil {
				return err
			}
			command.Tsh = tsh
			switch {
			case uninstall:
				wasInstalled, err := configure.Uninstall(cmd.OutOrStdout(), false)
				if err == nil && !wasInstalled {
					fmt.Fprintln(cmd.OutOrStdout(), "hwagent is not in your SSH configuration.")
				}
				return err
			case cmd.Flags().Changed("forget"):
				return command.Forget(toForget)
			case cmd.Flags().Changed("accept"):
				return command.Accept(ctx, toAccept, func(message string) { printWarning(cmd, message) })
			case !install:
				return command.PrintBlocks(ctx)
			}
			err = installSSHConfig(cmd, command)
			if err == nil && !control.Client(o.sshSocket).Answers(ctx) {
				cmd.PrintErrln("hwagent: the agent is not running yet: start it with `hwagent install`")
				cmd.PrintErrln("hwagent: until then, ssh cannot reach the nodes")
			}
			return err
		}),
	}
	flags := cmd.Flags()
	flags.BoolVar(&install, "install", false, "add one Include line to your SSH configuration")
	flags.BoolVar(&uninstall, "uninstall", false, "undo --install; the agent keeps running")
	flags.StringVar(&toForget, "forget", "", "undo --accept for `NAME`, or remove a cluster that you have logged out of")
	flags.StringVar(&toAccept, "accept", "", "confirm that the host or cluster `NAME` should go through Teleport")
	cmd.MarkFlagsMutuallyExclusive("install", "uninstall", "forget", "accept")
	remembered := func(state sshsetup.State) []teleport.Cluster { return state.Clusters }
	unaccepted := func(state sshsetup.State) []teleport.Cluster {
		return slices.DeleteFunc(state.Clusters, func(c teleport.Cluster) bool { return c.Accepted })
	}
	_ = cmd.RegisterFlagCompletionFunc("forget", completeClusters(remembered))
	_ = cmd.RegisterFlagCompletionFunc("accept", completeClusters(unaccepted))
	o.socketFlag(flags)
	o.homesFlag(flags)
	flags.Var(programValue(&tsh), "tsh", "the tsh program that ssh should run (default: the one in PATH)")
	return cmd
}

// newConfigureCommand builds a configure.Command from the options.
func newConfigureCommand(cmd *cobra.Command, o *options) (configure.Command, error) {
	program, err := programs.Self()
	if err != nil {
		return configure.Command{}, err
	}
	return configure.Command{
		Program:       program,
		SSHSocket:     o.sshSocket,
		SocketIsGiven: cmd.Flags().Changed("ssh-socket"),
		Homes:         o.homes,
		HomesAreGiven: cmd.Flags().Changed("tsh-home"),
		AgentDir:      o.agentDir,
		Stdout:        cmd.OutOrStdout(),
		Stderr:        cmd.ErrOrStderr(),
	}, nil
}

// installSSHConfig sets up ssh, fetches the node lists, and prints which names now go through Teleport.
func installSSHConfig(cmd *cobra.Command, command configure.Command) error {
	ctx := cmd.Context()
	folder, err := sshsetup.DefaultFolder()
	if err != nil {
		return err
	}
	state, err := command.Install(ctx, folder)
	if err != nil {
		return err
	}
	served := state.Names().Served
	hosts.Fetch(ctx, nodes.All(folder, state), func(message string) { printWarning(cmd, message) })
	printConflicts(cmd, route.Conflicts(ctx, folder, state))
	return printRoutedClusters(cmd.OutOrStdout(), served)
}

func printRoutedClusters(out io.Writer, clusters []teleport.Cluster) error {
	if len(clusters) == 0 {
		_, err := fmt.Fprintln(out, "No hosts go through Teleport yet. Once you log in to a cluster, its nodes will.")
		return err
	}
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "\nNodes that match these patterns go through Teleport, and so do your aliases for them:")
	for _, c := range clusters {
		kind := "root cluster, proxy " + text.Clean(c.Proxy)
		if c.IsLeaf() {
			kind = "leaf cluster of " + text.Clean(c.Root)
		}
		fmt.Fprintf(w, "  *.%s\t%s\n", c.Name, kind)
	}
	fmt.Fprintln(w, "\nNothing changes for your other hosts. To see how ssh reaches a host, run: hwagent doctor HOST")
	return w.Flush()
}

// completeClusters offers the names of the clusters that choose picks from the state.
func completeClusters(choose func(sshsetup.State) []teleport.Cluster) cobra.CompletionFunc {
	return func(*cobra.Command, []string, string) (names []cobra.Completion, _ cobra.ShellCompDirective) {
		_, state, _ := sshsetup.Load()
		for _, c := range choose(state) {
			if c.CheckName() == nil {
				names = append(names, c.Name)
			}
		}
		return names, cobra.ShellCompDirectiveNoFileComp
	}
}
