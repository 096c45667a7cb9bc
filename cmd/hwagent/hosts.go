package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"hwagent/internal/command/hosts"
	"hwagent/internal/route"
)

func hostsCommand() *cobra.Command {
	var asJSON, asInventory, cached bool
	cmd := &cobra.Command{
		Use:        "hosts [flags] [WORD | LABEL=VALUE]...",
		Short:      "List your Teleport nodes, with the names to use in ssh",
		SuggestFor: []string{"ls", "nodes"},
		Long: `List the nodes of all your clusters, including leaf clusters, with their labels. Your shell can
complete these names after "ssh".

To see only some nodes, give words to search for in their names and labels, or give an exact
label as LABEL=VALUE. A node must match everything that you give.

A list that is more than a minute old is refreshed first, which may need your PIN or a touch.
If you pipe the table into a program such as fzf, hwagent shows the saved list instead of asking.`,
		Example:           "  hwagent hosts\n  hwagent hosts db env=prod\n  hwagent hosts --ansible >hosts.yml",
		Args:              cobra.ArbitraryArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, words []string) error {
			listing, err := hosts.List(cmd.Context(), hosts.Query{
				Words:        words,
				Cached:       cached,
				IsForPicker:  !asJSON && !asInventory && isPipedAtTerminal(),
				ShowProgress: func(total int) (func(int), func()) { return showProgress(cmd, total) },
			})
			if errors.Is(err, context.Canceled) {
				return errReported
			}
			if err != nil {
				return err
			}
			report := listing.Report
			for _, line := range report.Warnings() {
				cmd.PrintErrln("hwagent:", line)
			}
			printConflicts(cmd, listing.Conflicts(cmd.Context()))
			switch {
			case !listing.HasAnyList():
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
				return errors.New("no node matches")
			}
			return report.WriteTable(cmd.OutOrStdout())
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.Flags().BoolVar(&asInventory, "ansible", false, "print an Ansible inventory, grouped by cluster and label")
	cmd.Flags().BoolVar(&cached, "cached", false, "show the saved lists without refreshing them")
	cmd.MarkFlagsMutuallyExclusive("json", "ansible")
	return cmd
}

// isPipedAtTerminal reports whether the user has piped hwagent's output into another program.
// A picker or a pager then takes over the terminal, and leaves no place for a prompt.
func isPipedAtTerminal() bool {
	info, err := os.Stdout.Stat()
	if err != nil || info.Mode()&(os.ModeNamedPipe|os.ModeSocket) == 0 { // ksh makes its pipes from sockets.
		return false
	}
	return term.IsTerminal(int(os.Stdin.Fd())) || term.IsTerminal(int(os.Stderr.Fd()))
}

// showProgress counts the refreshed lists on the terminal, if there are more than a few. stop erases that line.
func showProgress(cmd *cobra.Command, total int) (update func(done int), stop func()) {
	const few = 5
	if total <= few || !term.IsTerminal(int(os.Stderr.Fd())) {
		return func(int) {}, func() {}
	}
	line := func(done int) string { return fmt.Sprintf("hwagent: checked %d of %d clusters", done, total) }
	update = func(done int) { cmd.PrintErrf("%s\r", line(done)) }
	stop = func() { cmd.PrintErrf("%*s\r", len(line(total)), "") }
	return update, stop
}

// printConflicts names the nodes that ssh will not reach through Teleport until they are accepted.
func printConflicts(cmd *cobra.Command, conflicts []route.Conflict) {
	for _, conflict := range conflicts {
		printWarning(cmd, conflict.Problem()+"\n"+conflict.Fix())
	}
}
