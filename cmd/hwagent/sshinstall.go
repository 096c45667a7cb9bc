package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"hwagent/certs"
	"hwagent/internal/sshconfig"
	"hwagent/internal/text"
)

// installSSHConfig writes our file first, so that a line which the person has to
// add by hand works at once.
func installSSHConfig(cmd *cobra.Command, o *options, tsh string) error {
	ctx := cmd.Context()
	folder, err := sshconfig.DefaultFolder()
	if err != nil {
		return err
	}
	before, _ := folder.Head()
	head, err := sshHead(cmd, o, cmp.Or(tsh, sshconfig.FindProgram(before.Tsh)), before.Clusters)
	if err != nil {
		return err
	}
	plan := folder.Plan(ctx, head)
	printProblems(cmd, plan.Problems)
	if err := folder.Write(head, plan); err != nil {
		return err
	}
	what := "includes " + folder.Generated()
	if folder.InForce(ctx, plan) != nil {
		changed, err := folder.AddInclude()
		if err != nil {
			return err
		}
		if changed {
			what = "now starts with `" + sshconfig.Include + "`"
		}
	}
	fmt.Fprintf(cmd.OutOrStdout(), "%s %s. The agent keeps that file up to date.\n", folder.Config(), what)
	if err := folder.Readable(ctx); err != nil {
		cmd.PrintErrln("hwagent: ssh cannot read your configuration:", err)
		cmd.PrintErrln("hwagent: mend that, and run this again to see which names go through Teleport")
		return nil
	}
	return printPlan(cmd.OutOrStdout(), plan)
}

func printPlan(out io.Writer, plan sshconfig.Plan) error {
	var routed, ownTsh, leftAlone []string
	for _, b := range plan.Blocks {
		if b.Cluster != nil {
			routed = append(routed, describeHosts(b)+"\tcluster "+b.Cluster.Name)
		} else {
			ownTsh = append(ownTsh, b.Hosts)
		}
	}
	for _, e := range plan.LeftAlone {
		leftAlone = append(leftAlone, e.Hosts+"\t"+e.Why)
	}
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	list := func(title string, rows []string) {
		if len(rows) > 0 {
			fmt.Fprintf(w, "\n%s\n  %s\n", title, strings.Join(rows, "\n  "))
		}
	}
	list("These names go through Teleport, except for a host that is in your known_hosts and answers:", routed)
	list("These keep your own tsh command, and get the agent:", ownTsh)
	list("These are left alone:", leftAlone)
	if len(ownTsh) > 0 {
		fmt.Fprintln(w, "\nYour own tsh command cannot renew a login that needs a PIN. Without those lines, hwagent does.")
	}
	if len(plan.Blocks)+len(plan.LeftAlone) == 0 {
		fmt.Fprintln(w, "No name goes through Teleport yet. After a tsh login, the names under its cluster will.")
	}
	return w.Flush()
}

// describeHosts keeps a block for all short names from looking like one for every host.
func describeHosts(b sshconfig.Block) string {
	if b.Hosts == "*" && slices.Contains(b.Except, "*.*") {
		return "* !*.*"
	}
	return b.Hosts
}

// uninstallSSHConfig says ifAbsent, unless that is empty, if there is nothing to do.
func uninstallSSHConfig(cmd *cobra.Command, dryRun bool, ifAbsent string) error {
	folder, err := sshconfig.DefaultFolder()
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
	step := fmt.Sprintf("remove %s, and `%s` from %s", folder.Generated(), sshconfig.Include, folder.Config())
	if dryRun {
		person.Say("would " + step)
		return nil
	}
	person.Say(step)
	return folder.Uninstall()
}

// forgetCluster takes a root's leaves along.
func forgetCluster(cmd *cobra.Command, name string) error {
	folder, err := sshconfig.DefaultFolder()
	if err != nil {
		return err
	}
	head, _ := folder.Head()
	i := slices.IndexFunc(head.Clusters, func(c sshconfig.Cluster) bool { return c.Name == name })
	if i < 0 {
		known := cmp.Or(namesOf(head.Clusters), "none")
		return fmt.Errorf("%s has no cluster %q\nit has: %s", folder.Generated(), name, known)
	}
	cluster := head.Clusters[i]
	logins, _ := certs.NewStore(cluster.Home).Logins()
	if slices.ContainsFunc(sshconfig.Clusters(logins, nil), func(c sshconfig.Cluster) bool { return c.Name == name }) {
		logout := "tsh logout " + text.ShellWord("--proxy="+cluster.Proxy) + " " + text.ShellWord("--user="+cluster.User)
		return fmt.Errorf("tsh still has a login to %s, which would bring its block back\nlog out first: %s", name, logout)
	}
	var kept, forgotten []sshconfig.Cluster
	for _, c := range head.Clusters {
		if c.Name == name || (c.Root == name && c.Proxy == cluster.Proxy) {
			forgotten = append(forgotten, c)
		} else {
			kept = append(kept, c)
		}
	}
	head.Clusters = kept
	if err := folder.Write(head, folder.Plan(cmd.Context(), head)); err != nil {
		return err
	}
	_, err = fmt.Fprintf(cmd.OutOrStdout(), "Forgot %s.\n", text.Lines(namesOf(forgotten)))
	return err
}

func namesOf(clusters []sshconfig.Cluster) string {
	var names []string
	for _, c := range clusters {
		names = append(names, c.Name)
	}
	return strings.Join(names, ", ")
}

// offerSSHConfig also brings an earlier installation up to date with the flags.
func offerSSHConfig(cmd *cobra.Command, o *options, wanted, dryRun bool) error {
	person := dialog{cmd}
	folder, err := sshconfig.DefaultFolder()
	includeAtTop := "`" + sshconfig.Include + "` at the top of " + folder.Config()
	if !cmd.Flags().Changed("ssh-config") && err == nil {
		wanted = folder.Installed()
		if !wanted && !dryRun && person.interactive() {
			wanted, _ = person.Confirm("Put " + includeAtTop + ", so that ssh reaches Teleport's nodes?")
		}
	}
	flag := ""
	if cmd.Flags().Changed("ssh-socket") {
		flag = " --ssh-socket " + text.ShellWord(o.sshSocket)
	}
	switch {
	case dryRun && wanted && len(folder.Read("").NamesOurFile) > 0:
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
		person.Say("Next: tsh login, and then ssh USER@NODE.CLUSTER")
	default:
		person.Say("Next: hwagent ssh-config --install" + flag + ", tsh login, and then ssh USER@NODE.CLUSTER")
	}
	person.Say("To use the key elsewhere too, as for signing commits, " +
		"put the line from `hwagent env" + flag + "` into your shell's start-up file.")
	return nil
}
