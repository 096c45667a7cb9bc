package main

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"hwagent/internal/command/doctor"
	"hwagent/internal/route/progress"
	"hwagent/internal/sshsetup"
	"hwagent/internal/text"
	"hwagent/pivagent/rpc"
)

func doctorCommand() *cobra.Command {
	var o options
	var asJSON, connect bool
	cmd := &cobra.Command{
		Use:   "doctor [--connect] [[LOGIN@]HOST]",
		Short: "Find out what is wrong, and how to fix it",
		Long: `Check your YubiKey, your Teleport logins, the agent and your SSH setup, and print a fix for each
problem. This works even if the agent is not running. The exit status is 1 if something is broken,
and 0 if there are only warnings.

If you name a host, doctor also shows whether ssh would reach it through Teleport, why, and with
which certificate. It may look the name up in DNS, but it does not connect.

With --connect, doctor runs your own ssh to the host, and shows the first step that fails. You may
be asked for your PIN or to log in, as with any ssh. The only command sent to the host is "exit 0".`,
		Args: func(cmd *cobra.Command, args []string) error {
			if connect && cmd.Flags().Arg(0) == "" {
				return errors.New("--connect needs a host")
			}
			return cobra.MaximumNArgs(1)(cmd, args)
		},
		ValidArgsFunction: completeHost,
		Example: `  hwagent doctor
  hwagent doctor root@node.example.com
  hwagent doctor --connect root@node.example.com`,
		RunE: o.runWithAgent(func(cmd *cobra.Command) (err error) {
			config := doctor.Config{
				SSHSocket: o.sshSocket, GRPCSocket: filepath.Join(o.agentDir, rpc.SocketName), Homes: o.homes,
				Pinentry: o.pinentry, Destination: cmd.Flags().Arg(0),
			}
			var report doctor.Report
			if connect {
				report, err = doctor.Connect(cmd.Context(), config, cmd.ErrOrStderr())
			} else {
				report = doctor.Examine(cmd.Context(), config)
			}
			if err != nil {
				return err
			}
			if !asJSON {
				printReport(cmd, report)
			} else if err := writeJSON(cmd.OutOrStdout(), report); err != nil {
				return err
			}
			if !report.OK {
				return errReported
			}
			return nil
		}),
	}
	o.locationFlags(cmd.Flags())
	cmd.Flags().BoolVar(&connect, "connect", false, "connect to the host with ssh, and report each step")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func completeHost(_ *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
	folder, state, err := sshsetup.Load()
	if err != nil || len(args) > 0 {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	return doctor.Complete(folder, state.WithLatestLogins(), typed), cobra.ShellCompDirectiveNoFileComp
}

func printReport(cmd *cobra.Command, report doctor.Report) {
	w, p := cmd.OutOrStdout(), stdoutPalette()
	if report.Host != nil {
		printHost(w, report.Host)
	}
	if report.Connection != nil {
		printConnection(w, p, report.Connection)
	}
	for _, f := range report.Findings {
		label := p.warn("warning")
		if f.Severity == doctor.Broken {
			label = p.bad("broken")
		}
		fmt.Fprintf(w, "%s: %s [%s]\n  fix: %s\n\n", label, f.Problem, f.Code, f.Fix)
	}
	switch {
	case report.Connection == nil && report.Host != nil:
		if report.OK {
			fmt.Fprint(w, "These checks found nothing broken. ")
		}
		fmt.Fprintln(w, "No connection was made. To try one, run:\n  "+connectCommand(cmd.Flags().Arg(0)))
	case report.OK && report.Connection != nil:
		fmt.Fprintln(w, p.good("ssh connected and logged in."))
	case report.OK:
		fmt.Fprintln(w, p.good("Nothing is broken."))
	}
}

func connectCommand(destination string) string {
	return text.ShellCommand("hwagent doctor --connect", text.Clean(destination))
}

var stepLabels = map[progress.Step]string{
	progress.Config:      "ssh's configuration",
	progress.Route:       "the route",
	progress.Agent:       "the agent",
	progress.Card:        "the YubiKey",
	progress.Login:       "the Teleport login",
	progress.Proxy:       "the proxy",
	progress.Node:        "the host",
	progress.Certificate: "the host's certificate or key",
	progress.LoginName:   "your login name and key",
	progress.Session:     "the session",
}

func printConnection(w io.Writer, p palette, c *doctor.Connection) {
	for _, step := range c.Steps {
		status := fmt.Sprintf("%-10s", step.Status)
		switch step.Status {
		case doctor.Passed:
			status = p.good(status)
		case doctor.Failed, doctor.Suspect:
			status = p.bad(status)
		}
		fmt.Fprintf(w, "  %s %s\n", status, stepLabels[step.Name])
	}
	if c.Error != "" {
		fmt.Fprintf(w, "\nssh failed with status %d:\n%s\n", c.ExitStatus, indent(c.Error, "  | "))
	}
	fmt.Fprintln(w)
}

func printHost(out io.Writer, h *doctor.Host) {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "Host:\t%s, as %s\n", h.HostName, h.Login)
	fmt.Fprintf(w, "Route:\t%s\n", map[string]string{
		doctor.ByTeleport: "through Teleport, to the node " + h.Node,
		doctor.ByOwnTsh:   "through Teleport, using your own " + h.Route,
		doctor.ByOwnRoute: "using your own " + h.Route,
		doctor.Direct:     "direct",
	}[h.Way])
	fmt.Fprintf(w, "Because:\t%s\n", h.Why)
	if h.DecidedBy != nil {
		fmt.Fprintf(w, "Decided by:\t%s\n", h.DecidedBy)
	}
	if h.Cluster != "" {
		fmt.Fprintf(w, "Cluster:\t%s, as %s\n", h.Cluster, h.User)
	}
	switch c := h.Certificate; {
	case !h.UsesAgent:
		fmt.Fprintln(w, "Certificate:\tnone, because ssh does not use hwagent for this host")
	case c == nil:
		fmt.Fprintln(w, "Certificate:\tnone until you log in")
	default:
		verdict := "does not allow " + h.Login
		if c.Admits {
			verdict = "allows " + h.Login
		}
		fmt.Fprintf(w, "Certificate:\t%s\n\t%s; allowed logins: %s\n", c.Path, verdict, strings.Join(c.Logins, ", "))
	}
	fmt.Fprintln(w)
	w.Flush()
}
