package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"hwagent/internal/command/service"
	"hwagent/internal/control"
	"hwagent/internal/text"
)

func installCommand() *cobra.Command {
	var o options
	var dryRun bool
	cmd := &cobra.Command{
		Use:   "install",
		Short: "Run the agent as your user service, now and at each login",
		Long: `Set up and start your user service with the flags given: systemd on Linux, launchd on
macOS, a logon task on Windows. Run it again to change them. It edits no shell or SSH file.`,
		Example: "  hwagent install\n  hwagent install --forwarding confirm --dry-run",
		RunE: o.runE(func(cmd *cobra.Command) error {
			spec, err := serviceSpec(cmd.Flags(), &o)
			if err != nil {
				return err
			}
			if running, err := control.Client(o.sshSocket).Status(cmd.Context()); err == nil {
				for _, flag := range running.Flags {
					if !slices.Contains(spec.Args, flag) {
						cmd.PrintErrf("hwagent: the running agent has %s, which the service will not have\n", text.Clean(flag))
					}
				}
			}
			plan, err := service.Install(cmd.Context(), spec)
			if err == nil {
				err = plan.Apply(cmd.Context(), cmd.OutOrStdout(), dryRun)
			}
			if err != nil || dryRun {
				return err
			}
			flag := ""
			if cmd.Flags().Changed("ssh-socket") {
				flag = " --ssh-socket " + text.ShellWord(o.sshSocket)
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "\nThe service is started. Next:\n"+
				"  1. Put the line from `hwagent env%[1]s` into your shell's start-up file, and run it here.\n"+
				"  2. Log in with `tsh login`, and run `hwagent ssh-config%[1]s > ~/.ssh/teleport.conf`.\n"+
				"     Put `Include teleport.conf` at the top of ~/.ssh/config.\n"+
				"  3. Check with `hwagent doctor%[1]s`.\n", flag)
			return err
		}),
	}
	o.serveFlags(cmd)
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "show the files and commands, and change nothing")
	return cmd
}

func serviceSpec(flags *pflag.FlagSet, o *options) (service.Spec, error) {
	spec := service.Spec{SSHSocket: o.sshSocket, Args: []string{"serve"}}
	var err error
	if spec.Program, err = ownPath(); err != nil {
		return spec, err
	}
	if o.pinentry != "" { // a service has another PATH
		program, err := exec.LookPath(o.pinentry)
		if err != nil {
			return spec, fmt.Errorf("--pinentry: %w", err)
		}
		_ = flags.Set("pinentry", program)
	}
	// Nor does it see this shell's variables, which decide where tsh looks.
	if os.Getenv("TELEPORT_HOME") != "" && !flags.Changed("tsh-home") {
		_ = flags.Set("tsh-home", o.homes[0])
	}
	if os.Getenv("TELEPORT_KEY_AGENT_DIR")+os.Getenv("TMPDIR") != "" {
		_ = flags.Set("agent-dir", o.agentDir)
	}
	spec.Args = append(spec.Args, givenFlags(flags)...)
	if strings.ContainsFunc(spec.Program+spec.SSHSocket+strings.Join(spec.Args, ""), func(r rune) bool { return r < ' ' }) {
		return spec, errors.New("a path has a control character in it, which a service file cannot hold")
	}
	return spec, nil
}

// ownPath prefers the link in PATH to its target, which an upgrade may move.
func ownPath() (string, error) {
	self, err := os.Executable()
	if err != nil {
		return "", err
	}
	if link, err := exec.LookPath("hwagent"); err == nil {
		if target, err := filepath.EvalSymlinks(link); err == nil && target == self {
			return filepath.Abs(link)
		}
	}
	return self, nil
}

func uninstallCommand() *cobra.Command {
	var dryRun bool
	cmd := &cobra.Command{
		Use:        "uninstall",
		SuggestFor: []string{"stop"},
		Short:      "Stop and remove your user service",
		Example:    "  hwagent uninstall",
		RunE: func(cmd *cobra.Command, _ []string) error {
			plan, err := service.Uninstall()
			if err != nil {
				return err
			}
			return plan.Apply(cmd.Context(), cmd.OutOrStdout(), dryRun)
		},
	}
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "show the files and commands, and change nothing")
	return cmd
}
