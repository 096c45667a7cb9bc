package main

import (
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"hwagent/internal/command/doctor"
	"hwagent/pivagent/rpc"
)

func doctorCommand() *cobra.Command {
	var o options
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Find what is broken, and print the fix",
		Long: `Check the card, the logins, the sockets and this shell, with or without a running agent.
Exit with 1 if something is broken. Warnings alone do not count.`,
		Example: "  hwagent doctor",
		RunE: o.runWithAgent(func(cmd *cobra.Command) error {
			report := doctor.Examine(cmd.Context(), doctor.Config{
				SSHSocket: o.sshSocket, GRPCSocket: filepath.Join(o.agentDir, rpc.SocketName), Homes: o.homes, Pinentry: o.pinentry,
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
