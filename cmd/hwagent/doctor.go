package main

import (
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"hwagent/internal/command/doctor"
	"hwagent/pivagent/rpc"
)

func doctorCommand() *cobra.Command {
	var o options
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "doctor [[LOGIN@]HOST]",
		Short: "Find what is broken, and print the fix",
		Long: `Check the card, the logins, the sockets and this shell, with or without a running agent.
Exit with 1 if something is broken. Warnings alone do not count.

With a host, also say which way ssh would go to it and why, and which certificate it would offer.
It may look the name up, but connects to nothing.`,
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: cobra.NoFileCompletions,
		Example:           "  hwagent doctor\n  hwagent doctor root@node.example.com",
		RunE: o.runWithAgent(func(cmd *cobra.Command) error {
			report := doctor.Examine(cmd.Context(), doctor.Config{
				SSHSocket: o.sshSocket, GRPCSocket: filepath.Join(o.agentDir, rpc.SocketName), Homes: o.homes,
				Pinentry: o.pinentry, Destination: cmd.Flags().Arg(0),
			})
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
	o.placeFlags(cmd.Flags())
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func printReport(cmd *cobra.Command, report doctor.Report) {
	w, p := cmd.OutOrStdout(), stdoutPalette()
	if report.Host != nil {
		printHost(w, report.Host)
	}
	for _, f := range report.Findings {
		label := p.warn("warning")
		if f.Severity == doctor.Broken {
			label = p.bad("broken")
		}
		fmt.Fprintf(w, "%s: %s [%s]\n  fix: %s\n\n", label, f.Problem, f.Code, f.Fix)
	}
	if report.OK {
		fmt.Fprintln(w, p.good("Nothing is broken."))
	}
}

func printHost(out io.Writer, h *doctor.Host) {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "Host:\t%s, as %s\n", h.HostName, h.Login)
	fmt.Fprintf(w, "Way:\t%s\n", map[string]string{
		doctor.ByTeleport: "through Teleport, to the node " + h.Node,
		doctor.ByOwnTsh:   "through Teleport, by your own " + h.Route,
		doctor.ByOwnRoute: "by your own " + h.Route,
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
		fmt.Fprintln(w, "Certificate:\tnone, since ssh does not ask hwagent for this host")
	case c == nil:
		fmt.Fprintln(w, "Certificate:\tnone until you log in")
	default:
		verdict := map[bool]string{true: "admits ", false: "does not admit "}[c.Admits] + h.Login
		fmt.Fprintf(w, "Certificate:\t%s\n\t%s; its logins: %s\n", c.Path, verdict, strings.Join(c.Logins, ", "))
	}
	fmt.Fprintln(w)
	w.Flush()
}
