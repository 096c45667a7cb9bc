package main

import (
	"cmp"
	"encoding/json"
	"io"
	"os"
	"strings"

	"golang.org/x/term"

	"hwagent/internal/command/doctor"
	"hwagent/internal/command/hosts"
	"hwagent/internal/command/setup"
	"hwagent/internal/control"
	"hwagent/internal/text"
)

// A palette adds ANSI colours to text if it is true, and leaves the text unchanged otherwise.
type palette bool

func stdoutPalette() palette {
	// The classic Windows console does not interpret escape sequences, and sets neither variable.
	capable := cmp.Or(os.Getenv("TERM"), os.Getenv("WT_SESSION"), "dumb") != "dumb"
	return palette(capable && os.Getenv("NO_COLOR") == "" && term.IsTerminal(int(os.Stdout.Fd())))
}

func (p palette) colorize(code, s string) string {
	if !p {
		return s
	}
	return "\x1b[" + code + "m" + s + "\x1b[0m"
}

func (p palette) bold(s string) string { return p.colorize("1", s) }
func (p palette) bad(s string) string  { return p.colorize("31", s) }
func (p palette) good(s string) string { return p.colorize("32", s) }
func (p palette) warn(s string) string { return p.colorize("33", s) }

func writeJSON[T control.Status | doctor.Report | hosts.Report | setup.Statement](w io.Writer, v T) error {
	var encoded strings.Builder
	encoder := json.NewEncoder(&encoded)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(v); err != nil {
		return err
	}
	_, err := io.WriteString(w, text.EscapeJSON(encoded.String()))
	return err
}

func indent(lines, prefix string) string {
	return prefix + strings.ReplaceAll(lines, "\n", "\n"+prefix)
}
