package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"hwagent/certs"
	"hwagent/internal/command/setup"
	"hwagent/internal/platform/system"
)

func attestCommand() *cobra.Command {
	var o options
	var query setup.Query
	var roots []string
	var asJSON bool
	saveAs := system.Pick(">", ">", "| Set-Content -Encoding Ascii")
	cmd := &cobra.Command{
		Use:   "attest",
		Short: "Check that a key was generated on the YubiKey",
		Long: `Check that a key was generated on the YubiKey, and not copied onto it. Teleport's server makes the
same check. The YubiKey signs a statement about the key, which is called an attestation. hwagent
verifies it against Yubico's root certificates, and checks that it is about the key in the slot
and in your logins.`,
		Example: "  hwagent attest\n  hwagent attest --slot 9d --json " + saveAs + " statement.json",
		RunE: o.runE(func(cmd *cobra.Command) (err error) {
			query.Roots, err = setup.ReadRoots(roots)
			if err != nil {
				return err
			}
			query.Logins, _ = certs.NewStore(o.homes...).Logins()
			proofs, err := setup.Attest(cmd.Context(), query)
			if asJSON && len(proofs) > 1 {
				return usageError{fmt.Errorf("%d slots have a Teleport key, but --json prints only one statement\n"+
					"choose a slot with --slot", len(proofs))}
			}
			report := cmd.OutOrStdout()
			if asJSON {
				report = cmd.ErrOrStderr()
			}
			for _, proof := range proofs {
				printProof(report, proof, cmp.Or(strings.Join(roots, " or "), "Yubico's roots"))
			}
			if err != nil || !asJSON {
				return err
			}
			return writeJSON(cmd.OutOrStdout(), proofs[0].Statement())
		}),
	}
	slotFlag(cmd, &query.Slot, "the slot to check: 9a, 9c, 9d or 9e (default: every slot with a Teleport key)")
	serialFlag(cmd.Flags(), &query.Serial)
	cmd.Flags().Var(pathsValue("FILE", &roots), "roots",
		"trust the root or intermediate certificates in this PEM file, instead of the built-in ones; can be repeated")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the attestation statement as JSON")
	o.homesFlag(cmd.Flags())
	return cmd
}

func printProof(w io.Writer, p setup.Proof, roots string) {
	fmt.Fprintf(w, "Slot %s: the key was generated on this YubiKey (verified against %s).\n", p.Slot, roots)
	fmt.Fprintf(w, "  serial    %d\n", p.Serial)
	fmt.Fprintf(w, "  firmware  %s\n", p.Firmware)
	fmt.Fprintf(w, "  key       %s %s\n", p.Key.Algorithm(), p.Key.Fingerprint())
	fmt.Fprintf(w, "  policy    %s (PIN %s, touch %s)\n", setup.PolicyOf(p.Key), p.Key.PIN, p.Key.Touch)
	fmt.Fprintf(w, "  logins    %d with this key\n", p.Logins)
}
