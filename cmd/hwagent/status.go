package main

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"hwagent/internal/command/doctor"
	"hwagent/internal/control"
	"hwagent/internal/text"
	"hwagent/pivagent"
	"hwagent/sshagent"
)

func statusCommand() *cobra.Command {
	var o options
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show your YubiKeys, certificates, cached PINs and recent requests",
		Long: `Show what the running agent sees: your YubiKeys and their keys, your Teleport certificates, how
much longer your PIN stays cached, and the latest signing requests. If a request was refused,
the reason is shown. This command never asks for your PIN.`,
		Example: "  hwagent status\n  hwagent status --json | jq '.recent[0].reason'",
		RunE: o.runWithAgent(func(cmd *cobra.Command) error {
			agent := control.Client(o.sshSocket)
			s, err := agent.Status(cmd.Context())
			if err != nil {
				return err
			}
			if asJSON {
				return writeJSON(cmd.OutOrStdout(), s)
			}
			if err := printStatus(cmd.OutOrStdout(), stdoutPalette(), s); err != nil {
				return err
			}
			if warning, ok := doctor.Outdated(cmd.Context(), agent, s.Process); ok {
				fmt.Fprintln(cmd.OutOrStdout())
				printReport(cmd, doctor.Report{Findings: []doctor.Finding{warning}})
			}
			return nil
		}),
	}
	o.socketFlag(cmd.Flags())
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

var forwardingDescriptions = map[pivagent.Forwarding]string{
	pivagent.Warn:    "are signed, with a warning",
	pivagent.Confirm: "need your confirmation",
	pivagent.Deny:    "are refused",
}

// printStatus prints the agent's status. Only the last cell of a row is coloured, because tabwriter would
// count escape sequences in a column's width.
func printStatus(out io.Writer, p palette, s control.Status) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "%s %s, PID %d\n", p.bold("hwagent"), s.Version, s.PID)
	if s.Locked {
		fmt.Fprintln(w, p.bad("  locked: the agent lists no keys and signs nothing until you run ssh-add -X"))
	}
	fmt.Fprintf(w, "  ssh socket\t%s\n  tsh socket\t%s\n", s.SSHSocket, cmp.Or(s.GRPCSocket, "off (--ssh-only)"))
	for line := range strings.Lines(s.GRPCError) {
		fmt.Fprintf(w, "  \t%s\n", p.bad(strings.TrimSpace(line)))
	}
	if s.Upstream != "" {
		fmt.Fprintf(w, "  upstream agent\t%s\n", s.Upstream)
	}
	fmt.Fprintf(w, "  PIN prompt\t%s\n", cmp.Or(s.Prompt, p.warn("none: use hwagent unlock")))
	fmt.Fprintf(w, "  forwarding\t%s (requests from other machines %s)\n",
		s.Forwarding, forwardingDescriptions[s.Forwarding])
	if s.Waiting > 0 {
		fmt.Fprintf(w, "  requests waiting\t%d\n", s.Waiting)
	}

	if len(s.Cards) == 0 {
		fmt.Fprintf(w, "\n%s\n", p.bad(cmp.Or(s.ServiceError, "No YubiKey is plugged in.")))
	}
	for _, c := range s.Cards {
		printCard(w, p, c)
	}
	printCertificates(w, p, s.Certificates)
	printLeaves(w, s.Leaves)
	printAddedKeys(w, p, s.AddedKeys)
	printRecentUses(w, p, s.Recent)
	return w.Flush()
}

func formatSeconds(seconds int64) string {
	const century = 100 * 365 * 24 * 3600
	if seconds > century {
		return "forever"
	}
	return text.Duration(time.Duration(seconds) * time.Second)
}

func printCard(w io.Writer, p palette, c pivagent.CardStatus) {
	if c.Serial == 0 {
		fmt.Fprintf(w, "\n%s: %s\n", p.bold(c.Reader), p.bad(cmp.Or(c.Error, "not read yet")))
		return
	}
	pin := "PIN not cached"
	if c.PINSecondsLeft > 0 {
		pin = p.good("PIN cached for " + formatSeconds(int64(c.PINSecondsLeft)))
	}
	if tries := c.PINTriesLeft; tries != nil && *tries <= 1 {
		pin = p.bad([]string{"PIN blocked", "1 PIN try left"}[*tries]) + ", " + pin
	} else if tries != nil {
		pin = fmt.Sprintf("%d PIN tries left, %s", *tries, pin)
	}
	fmt.Fprintf(w, "\n%s, firmware %s, %s\n", p.bold(fmt.Sprint("YubiKey ", c.Serial)), c.Firmware, pin)
	if c.Error != "" {
		fmt.Fprintf(w, "  %s\n", p.bad(c.Error))
	}
	if len(c.Slots) == 0 {
		fmt.Fprintln(w, "  no keys: run hwagent login or hwagent setup to create one")
		return
	}
	fmt.Fprintln(w, "  SLOT\tKEY\tPOLICY\tOFFERED")
	for _, s := range c.Slots {
		offered := "no: not marked for Teleport"
		if s.Error != "" {
			offered = p.bad(s.Error)
		} else if s.Marked {
			offered = p.good("yes")
		}
		fmt.Fprintf(w, "  %s\t%s\tPIN %s, touch %s\t%s\n", s.Slot, cmp.Or(s.Algorithm, "no known key"),
			cmp.Or(s.PINPolicy, "unknown"), cmp.Or(s.TouchPolicy, "unknown"), offered)
	}
}

func printCertificates(w io.Writer, p palette, certificates []pivagent.CertificateStatus) {
	if len(certificates) == 0 {
		fmt.Fprintf(w, "\n%s\n  none: run hwagent login\n", p.bold("Certificates"))
		return
	}
	fmt.Fprintf(w, "\n%s (* is tsh's current profile)\n", p.bold("Certificates"))
	fmt.Fprintln(w, "  CLUSTER\tUSER\tLOGS IN AS\tSLOT\tPIN CACHED FOR\tVALID")
	for _, c := range certificates {
		current, state := " ", p.good(formatSeconds(c.SecondsLeft)+" left")
		if c.Current {
			current = "*"
		}
		if c.SecondsLeft == 0 {
			state = p.bad("expired")
		} else if !c.Usable {
			state = p.bad(formatSeconds(c.SecondsLeft) + " left, but its key is not available")
		}
		logins := cmp.Or(strings.Join(c.Logins, ", "), "nobody")
		ttl := formatSeconds(int64(c.PINTTLSeconds))
		fmt.Fprintf(w, "%s %s\t%s\t%s\t%s\t%s\t%s\n", current, c.Cluster, c.User, logins, c.Slot, ttl, state)
	}
}

func printLeaves(w io.Writer, leaves []pivagent.LeafStatus) {
	const maxNames = 8
	byRoot := make(map[string][]string)
	for _, leaf := range leaves {
		byRoot[leaf.Root] = append(byRoot[leaf.Root], leaf.Name)
	}
	for _, root := range slices.Sorted(maps.Keys(byRoot)) {
		names := byRoot[root]
		if len(names) > maxNames {
			names = append(names[:maxNames], fmt.Sprintf("and %d more", len(names)-maxNames))
		}
		fmt.Fprintf(w, "  Leaves of %s: %s\n", root, strings.Join(names, ", "))
	}
}

func printAddedKeys(w io.Writer, p palette, keys []sshagent.AddedKeyStatus) {
	if len(keys) > 0 {
		fmt.Fprintf(w, "\n%s\n", p.bold("Keys added with ssh-add"))
		fmt.Fprintln(w, "  TYPE\tFINGERPRINT\tCOMMENT")
	}
	for _, k := range keys {
		details := k.Comment
		if k.Confirm {
			details += ", needs confirmation"
		}
		if k.SecondsLeft > 0 {
			details += ", " + formatSeconds(k.SecondsLeft) + " left"
		}
		fmt.Fprintf(w, "  %s\t%s\t%s\n", k.Type, k.Fingerprint, details)
	}
}
