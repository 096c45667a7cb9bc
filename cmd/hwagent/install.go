package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"hwagent/internal/control"
	"hwagent/internal/platform/clock"
	"hwagent/internal/platform/system"
	"hwagent/internal/service"
	"hwagent/internal/sshsetup"
	"hwagent/internal/text"
)

// startWait is how long a service that was started gets to answer.
const startWait = 10 * time.Second

func installCommand() *cobra.Command {
	var o options
	var dryRun, withSSH bool
	cmd := &cobra.Command{
		Use:   "install",
		Short: "Run the agent as your user service, now and at each login",
		Long: "Set up and start your " + system.Pick("systemd user service", "launchd agent", "logon task") +
			` with the flags given.
To change them, run it again with all the flags that you want: earlier ones are not kept.
It edits your SSH configuration only with --ssh-config, or after a yes on a terminal.`,
		Example: "  hwagent install --ssh-config\n  hwagent install --forwarding confirm --dry-run",
		RunE: o.runE(func(cmd *cobra.Command) error {
			err := installService(cmd, &o, dryRun)
			if err != nil && !errors.Is(err, service.ErrNoManager) { // without a service, ssh can still be set up
				return err
			}
			return errors.Join(offerSSHConfig(cmd, &o, withSSH, dryRun), err)
		}),
	}
	o.serveFlags(cmd)
	cmd.Flags().BoolVar(&withSSH, "ssh-config", false,
		"also do what \"ssh-config --install\" does (default: ask, on a terminal)")
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "show the files and commands, and change nothing")
	return cmd
}

func installService(cmd *cobra.Command, o *options, dryRun bool) error {
	ctx, agent := cmd.Context(), control.Client(o.sshSocket)
	spec, err := serviceSpec(cmd.Flags(), o)
	if err != nil {
		return err
	}
	if err := service.CheckManager(ctx); err != nil && !dryRun {
		return fmt.Errorf("%w\nstart this from whatever starts your session: %s", err, text.ShellCommand("hwagent", spec.Args...))
	}
	if running, err := agent.Status(ctx); err == nil {
		for _, flag := range running.Flags {
			if !slices.Contains(spec.Args, flag) {
				cmd.PrintErrf("hwagent: the running agent has %s, which the service will not have\n", text.Clean(flag))
			}
		}
	}
	plan, err := service.Install(ctx, spec)
	if err == nil {
		err = plan.Apply(ctx, cmd.OutOrStdout(), dryRun)
	}
	if err != nil || dryRun {
		return err
	}
	for start := time.Now(); !agent.Answers(ctx); {
		if time.Since(start) > startWait || clock.Sleep(ctx, 50*time.Millisecond) != nil {
			const fix = "see why with: hwagent doctor, or hwagent serve"
			return fmt.Errorf("the service was started, but the agent does not answer on %s\n%s", o.sshSocket, fix)
		}
	}
	if running, err := agent.Status(ctx); err == nil && running.GRPCError != "" {
		cmd.PrintErrln("hwagent: ssh is served, but tsh is not:", running.GRPCError)
	}
	_, err = fmt.Fprintln(cmd.OutOrStdout(), "\nThe agent is running.")
	return err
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
	words := spec.Program + spec.SSHSocket + strings.Join(spec.Args, "")
	if strings.ContainsFunc(words, func(r rune) bool { return r < ' ' }) {
		return spec, errors.New("a path has a control character in it, which a service file cannot hold")
	}
	return spec, nil
}

func uninstallCommand() *cobra.Command {
	var dryRun bool
	cmd := &cobra.Command{
		Use:        "uninstall",
		SuggestFor: []string{"stop"},
		Short:      "Stop and remove your user service, and the Include line in your SSH configuration",
		Long: `Stop and remove your user service, and undo "hwagent ssh-config --install".
Your YubiKey, your tsh logins and the hwagent program stay as they are.`,
		Example: "  hwagent uninstall",
		RunE: func(cmd *cobra.Command, _ []string) error {
			plan, err := service.Uninstall()
			if err != nil {
				return err
			}
			_, state, _ := sshsetup.Load()
			err = errors.Join(plan.Apply(cmd.Context(), cmd.OutOrStdout(), dryRun), uninstallSSHConfig(cmd, dryRun, ""))
			if !dryRun {
				mentionOtherAgent(cmd, control.Client(state.Socket))
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "show the files and commands, and change nothing")
	return cmd
}

// mentionOtherAgent first gives the service's a moment to end.
func mentionOtherAgent(cmd *cobra.Command, agent control.Client) {
	ctx := cmd.Context()
	if !agent.Answers(ctx) || clock.Sleep(ctx, time.Second) != nil {
		return
	}
	if running, err := agent.Status(ctx); err == nil {
		stop := system.Pick("kill", "kill", "taskkill /F /PID")
		dialog{cmd}.Say(fmt.Sprintf("An agent that was started by hand is still running. To stop it: %s %d", stop, running.PID))
	}
}
