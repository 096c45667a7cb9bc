package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// isServeFlag reports whether `hwagent serve` has a flag with the same name.
func isServeFlag(flag *pflag.Flag) bool {
	serve := new(cobra.Command)
	new(options).serveFlags(serve)
	return serve.Flags().Lookup(flag.Name) != nil
}

// serveFlagArgs returns the flags of `hwagent serve` that were set, in the form --name=value.
func serveFlagArgs(flags *pflag.FlagSet) []string {
	args := []string{}
	flags.Visit(func(flag *pflag.Flag) {
		if !isServeFlag(flag) {
			return
		}
		values := []string{flag.Value.String()}
		if v, ok := flag.Value.(*flagValue); ok {
			values = v.values
		}
		for _, setting := range values {
			args = append(args, "--"+flag.Name+"="+setting)
		}
	})
	return args
}

func envVarName(flag *pflag.Flag) string {
	return "HWAGENT_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
}

// flagsFromEnvironment sets flags from HWAGENT_<FLAG> variables. It only sets flags that `hwagent serve` also
// has, and that were not given on the command line.
func flagsFromEnvironment(flags *pflag.FlagSet) (err error) {
	flags.VisitAll(func(flag *pflag.Flag) {
		name := envVarName(flag)
		settings := []string{os.Getenv(name)}
		if settings[0] == "" || flag.Changed || !isServeFlag(flag) {
			return
		}
		if v, ok := flag.Value.(*flagValue); ok && v.repeatable {
			settings = filepath.SplitList(settings[0])
		}
		for _, setting := range settings {
			if setErr := flags.Set(flag.Name, setting); setErr != nil {
				err = errors.Join(err, fmt.Errorf("%s: %w", name, setErr))
			}
		}
	})
	return err
}
