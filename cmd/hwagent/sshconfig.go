package main

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"hwagent/certs"
	"hwagent/internal/control"
	"hwagent/internal/sshconfig"
	"hwagent/internal/text"
)

func sshConfigCommand() *cobra.Command {
	var o options
	var tsh string
	var install bool
	cmd := &cobra.Command{
		Use:   "ssh-config",
		Short: "Let ssh reach the nodes of the clusters you are logged in to",
		Long: `Print an OpenSSH block for each cluster, so that "ssh node.cluster" goes through
"tsh proxy ssh" and this agent. With --install, put them into a file that the agent keeps
up to date, and include that in your SSH configuration. "hwagent uninstall" undoes that.`,
		Example: "  hwagent ssh-config --install",
		RunE: o.runWithAgent(func(cmd *cobra.Command) error {
			if !install {
				return printSSHConfig(cmd, &o, tsh)
			}
			err := installSSHConfig(cmd, &o, tsh)
			if err == nil && !control.Client(o.sshSocket).Answers(cmd.Context()) {
				cmd.PrintErrln("hwagent: the agent is not running yet: start it with `hwagent install`")
			}
			return err
		}),
	}
	cmd.Flags().BoolVar(&install, "install", false, "add one Include line to your SSH configuration, instead of printing")
	o.socketFlag(cmd.Flags())
	o.homesFlag(cmd.Flags())
	cmd.Flags().Var(programValue(&tsh), "tsh", "the tsh that ssh should run (default: the one in PATH)")
	return cmd
}

func sshSettings(cmd *cobra.Command, o *options, tsh string) sshconfig.Settings {
	tsh = cmp.Or(tsh, "tsh")
	found := sshconfig.FindProgram(tsh)
	if found == "" {
		cmd.PrintErrf("hwagent: ssh will not find %s: install it, or give its path with `hwagent ssh-config --tsh`\n", tsh)
	}
	return sshconfig.Settings{Socket: o.sshSocket, Tsh: cmp.Or(found, tsh)}
}

func printSkipped(cmd *cobra.Command, skipped []error) {
	for _, err := range skipped {
		cmd.PrintErrln("hwagent:", text.Lines(err.Error()))
	}
}

func printSSHConfig(cmd *cobra.Command, o *options, tsh string) error {
	logins, _ := certs.NewStore(o.homes...).Logins()
	config, skipped := sshconfig.Render(logins, sshSettings(cmd, o, tsh), sshconfig.Own{})
	if printSkipped(cmd, skipped); config == "" {
		return errors.New("no usable login with a hardware key in " + strings.Join(o.homes, " or ") + "\nlog in first: tsh login")
	}
	_, err := fmt.Fprint(cmd.OutOrStdout(), config)
	return err
}

// installSSHConfig writes our file first, so that a line which the person has to
// add by hand works at once.
func installSSHConfig(cmd *cobra.Command, o *options, tsh string) error {
	folder, err := sshconfig.DefaultFolder()
	if err != nil {
		return err
	}
	before, _ := folder.Installed()
	logins, _ := certs.NewStore(o.homes...).Logins()
	skipped, err := folder.Write(logins, sshSettings(cmd, o, cmp.Or(tsh, sshconfig.FindProgram(before.Tsh))))
	if printSkipped(cmd, skipped); err != nil {
		return err
	}
	changed, err := folder.AddInclude()
	if err != nil {
		return err
	}
	what := "has"
	if changed {
		what = "now starts with"
	}
	_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s %s `%s`. The agent keeps that file up to date.\n", folder.Config(), what, sshconfig.Include)
	return err
}

func uninstallSSHConfig(cmd *cobra.Command, dryRun bool) error {
	folder, err := sshconfig.DefaultFolder()
	if _, installed := folder.Installed(); err != nil || !installed {
		return err
	}
	step := fmt.Sprintf("remove %s, and `%s` from %s", folder.Generated(), sshconfig.Include, folder.Config())
	if dryRun {
		dialog{cmd}.Say("would " + step)
		return nil
	}
	dialog{cmd}.Say(step)
	return folder.Uninstall()
}

// offerSSHConfig also brings an earlier installation up to date with the flags.
func offerSSHConfig(cmd *cobra.Command, o *options, wanted, dryRun bool) error {
	person := dialog{cmd}
	folder, err := sshconfig.DefaultFolder()
	if !cmd.Flags().Changed("ssh-config") && err == nil {
		if wanted = folder.Included(); !wanted && !dryRun && person.interactive() {
			wanted, _ = person.Confirm("Put `" + sshconfig.Include + "` at the top of " + folder.Config() + ", so that ssh reaches Teleport's nodes?")
		}
	}
	flag := ""
	if cmd.Flags().Changed("ssh-socket") {
		flag = " --ssh-socket " + text.ShellWord(o.sshSocket)
	}
	switch {
	case dryRun && wanted:
		person.Say("would write " + folder.Generated() + "\nwould put `" + sshconfig.Include + "` at the top of " + folder.Config())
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
	person.Say("To use the key elsewhere too, as for signing commits, put the line from `hwagent env" + flag + "` into your shell's start-up file.")
	return nil
}
