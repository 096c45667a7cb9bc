package main

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"hwagent/internal/command/hosts"
	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport/nodes"
)

func hostsCommand() *cobra.Command {
	var asJSON, asInventory, cached bool
	cmd := &cobra.Command{
		Use:        "hosts [flags] [WORD | LABEL=VALUE]...",
		Short:      "List the nodes of all your clusters, by the names that ssh takes",
		SuggestFor: []string{"ls", "nodes"},
		Long: `List the nodes of all your clusters and their leaves, with their labels. Each word must be
in a node's name or labels. Lists that are over a minute old are refreshed first, which may
take your PIN or a touch. If you pipe the table into a program such as fzf, you get the saved
list instead of a prompt. Your shell completes these names after ssh.`,
		Example:           "  hwagent hosts\n  hwagent hosts db env=prod\n  hwagent hosts --ansible >hosts.yml",
		Args:              cobra.ArbitraryArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, words []string) error {
			folder, state, err := sshsetup.Load()
			if err != nil {
				return err
			}
			state = state.WithLatestLogins()
			lists := nodes.All(folder, state)
			if len(lists) == 0 {
				return errors.New("you have no cluster yet\nlog in first: hwagent login --proxy=teleport.example.com")
			}
			problems := make([]error, len(lists))
			forPicker := !asJSON && !asInventory && isPipedAtTerminal() && slices.ContainsFunc(lists, nodes.List.Exists)
			switch {
			case cached:
			case forPicker:
				problems = nodes.RefreshAllUnattended(cmd.Context(), lists)
			default:
				problems = refreshWithProgress(cmd, lists)
			}
			if cmd.Context().Err() != nil {
				return errReported
			}
			report := hosts.Read(lists, problems, words)
			for _, line := range report.Warnings() {
				cmd.PrintErrln("hwagent:", line)
			}
			if !cached && !forPicker && folder.Installed() { // The check can take a second.
				printConflicts(cmd, folder, state)
			}
			switch {
			case !slices.ContainsFunc(lists, nodes.List.Exists): // an empty inventory would pass for a good one
				return errReported
			case asJSON:
				return writeJSON(cmd.OutOrStdout(), report)
			case asInventory:
				warnings, err := report.WriteInventory(cmd.OutOrStdout())
				for _, line := range warnings {
					cmd.PrintErrln("hwagent:", line)
				}
				return err
			case len(report.Hosts) == 0 && len(words) > 0:
				return errors.New("no node fits")
			}
			return report.WriteTable(cmd.OutOrStdout())
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.Flags().BoolVar(&asInventory, "ansible", false, "print an inventory, grouped by cluster and label")
	cmd.Flags().BoolVar(&cached, "cached", false, "ask no cluster, however old its list is")
	cmd.MarkFlagsMutuallyExclusive("json", "ansible")
	return cmd
}

// isPipedAtTerminal reports whether the user has piped our output into another program.
// A picker or a pager then takes over the terminal, and leaves no place for a prompt.
func isPipedAtTerminal() bool {
	info, err := os.Stdout.Stat()
	if err != nil || info.Mode()&(os.ModeNamedPipe|os.ModeSocket) == 0 { // ksh makes its pipes from sockets.
		return false
	}
	return term.IsTerminal(int(os.Stdin.Fd())) || term.IsTerminal(int(os.Stderr.Fd()))
}

func refreshWithProgress(cmd *cobra.Command, lists []nodes.List) []error {
	const few = 5
	progress := func(int) {}
	if len(lists) > few && term.IsTerminal(int(os.Stderr.Fd())) {
		progress = func(done int) { cmd.PrintErrf("hwagent: %d of %d clusters asked\r", done, len(lists)) }
		defer cmd.PrintErrf("%*s\r", len(fmt.Sprintf("hwagent: %d of %[1]d clusters asked", len(lists))), "")
	}
	return nodes.RefreshAll(cmd.Context(), lists, progress)
}

// fetchLists gets the node lists after an installation or a login. A failure is only reported,
// because ssh reaches most nodes without a list.
func fetchLists(cmd *cobra.Command, lists []nodes.List) {
	for _, root := range lists {
		if root.Cluster.IsLeaf() || !root.CanRefresh(cmd.Context()) {
			continue
		}
		if !root.IsUnattended(cmd.Context()) {
			printNotice(cmd, "fetching the list of nodes of "+root.Cluster.Name+", which needs your key")
		}
		if err := nodes.Fetch(cmd.Context(), root, lists); err != nil {
			printNotice(cmd, fmt.Sprintf("cannot list the nodes of %s: %v\nto try again, run: hwagent hosts", root.Cluster.Name, err))
		}
	}
}
