package main

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"hwagent/certs"
	"hwagent/internal/command/hosts"
	"hwagent/internal/platform/programs"
	"hwagent/internal/route"
	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
	"hwagent/internal/teleport/nodes"
	"hwagent/internal/text"
)

// installSSHConfig writes our file first, so that a line which the person has to
// add by hand works at once.
func installSSHConfig(cmd *cobra.Command, o *options, tsh string) error {
	ctx := cmd.Context()
	folder, err := sshsetup.DefaultFolder()
	if err != nil {
		return err
	}
	before, _ := folder.State()
	isChosen := tsh != "tsh" && (tsh != "" || before.TshIsChosen) // "--tsh tsh" undoes a choice.
	if tsh == "" && (isChosen || programs.Find(before.Tsh) != "") {
		tsh = before.Tsh
	}
	settings, logins, err := sshSettings(cmd, o, tsh)
	if err != nil {
		return err
	}
	settings.TshIsChosen = isChosen
	state, err := folder.Update(func(state sshsetup.State) (sshsetup.State, error) {
		state.Settings = settings
		state.Clusters = teleport.MergeLogins(logins, state.Clusters)
		return state, nil
	})
	if err != nil {
		return err
	}
	names := state.Names()
	printProblems(cmd, names)
	what := "includes " + folder.Generated()
	if sshsetup.InForce(folder.Read(""), names.Served) != nil {
		changed, err := folder.AddInclude()
		if err != nil {
			return err
		}
		if changed {
			what = "now starts with `" + sshsetup.Include + "`"
		}
	}
	fmt.Fprintf(cmd.OutOrStdout(), "%s %s. The agent keeps that file up to date.\n", folder.Config(), what)
	if err := folder.Readable(ctx); err != nil {
		cmd.PrintErrln("hwagent: ssh cannot read your configuration:", err)
	}
	hosts.Fetch(ctx, nodes.All(folder, state), func(message string) { printNotice(cmd, message) })
	printConflicts(cmd, route.Conflicts(ctx, folder, state))
	return printNames(cmd.OutOrStdout(), names.Served)
}

func printNames(out io.Writer, clusters []teleport.Cluster) error {
	if len(clusters) == 0 {
		_, err := fmt.Fprintln(out, "No name goes through Teleport yet. After a login, its cluster's nodes will.")
		return err
	}
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "\nThe nodes among these names go through Teleport, and so do your aliases for them:")
	for _, c := range clusters {
		kind := "the root behind " + text.Clean(c.Proxy)
		if c.IsLeaf() {
			kind = "a leaf of " + text.Clean(c.Root)
		}
		fmt.Fprintf(w, "  *.%s\t%s\n", c.Name, kind)
	}
	fmt.Fprintln(w, "\nFor all other hosts, ssh does what it did. To see the way to one: hwagent doctor HOST")
	return w.Flush()
}

// uninstallSSHConfig says ifAbsent, unless that is empty, if there is nothing to do.
func uninstallSSHConfig(cmd *cobra.Command, dryRun bool, ifAbsent string) error {
	folder, err := sshsetup.DefaultFolder()
	if err != nil {
		return err
	}
	person := dialog{cmd}
	if !folder.Installed() {
		if ifAbsent != "" {
			person.Say(ifAbsent)
		}
		return nil
	}
	step := fmt.Sprintf("remove %s, and `%s` from %s", folder.Generated(), sshsetup.Include, folder.Config())
	if dryRun {
		person.Say("would " + step)
		return nil
	}
	person.Say(step)
	return folder.Uninstall()
}

// offerSSHConfig also brings an earlier installation up to date with the flags.
func offerSSHConfig(cmd *cobra.Command, o *options, wanted, dryRun bool) error {
	person := dialog{cmd}
	folder, err := sshsetup.DefaultFolder()
	includeAtTop := "`" + sshsetup.Include + "` at the top of " + folder.Config()
	if !cmd.Flags().Changed("ssh-config") && err == nil {
		wanted = folder.Installed()
		if !wanted && !dryRun && person.IsInteractive() {
			wanted, _ = person.Confirm("Put " + includeAtTop + ", so that ssh reaches Teleport's nodes?")
		}
	}
	next := []string{"hwagent login --proxy=PROXY", "ssh USER@NODE.CLUSTER"}
	logins, _ := certs.NewStore(o.homes...).Logins()
	hasHardwareKey := func(l certs.Login) bool { return l.Hardware != nil }
	if slices.ContainsFunc(logins, hasHardwareKey) { // ssh renews one that has ended
		next = []string{"hwagent hosts", "ssh USER@NODE.CLUSTER"}
	}
	switch {
	case dryRun && wanted && len(folder.Read("").Includers) > 0:
		person.Say("would write " + folder.Generated() + "\nwould leave the Include that names it, if ssh uses that")
		return nil
	case dryRun && wanted:
		person.Say("would write " + folder.Generated() + "\nwould put " + includeAtTop)
		return nil
	case dryRun:
		return nil
	case wanted:
		if err := installSSHConfig(cmd, o, ""); err != nil {
			return err
		}
	case cmd.Flags().Changed("ssh-socket"):
		next = slices.Insert(next, 0, "hwagent ssh-config --install --ssh-socket "+text.ShellWord(o.sshSocket))
	default:
		next = slices.Insert(next, 0, "hwagent ssh-config --install")
	}
	person.Say("Next: " + strings.Join(next, ", then "))
	return nil
}
