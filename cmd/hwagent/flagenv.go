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

// ofServe reports whether serve has a flag of this name.
func ofServe(flag *pflag.Flag) bool {
	serve := new(cobra.Command)
	new(options).serveFlags(serve)
	return serve.Flags().Lookup(flag.Name) != nil
}

// givenFlags writes down again those of serve's flags that were set.
func givenFlags(flags *pflag.FlagSet) []string {
	args := []string{}
	flags.Visit(func(flag *pflag.Flag) {
		if !ofServe(flag) {
			return
		}
		given := []string{flag.Value.String()}
		if v, ok := flag.Value.(*value); ok {
			given = v.given
		}
		for _, setting := range given {
			args = append(args, "--"+flag.Name+"="+setting)
		}
	})
	return args
}

func variableOf(flag *pflag.Flag) string {
	return "HWAGENT_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
}

// flagsFromEnvironment reads HWAGENT_<FLAG> for each of serve's flags that the
// command has and was not given.
func flagsFromEnvironment(flags *pflag.FlagSet) (err error) {
	flags.VisitAll(func(flag *pflag.Flag) {
		name := variableOf(flag)
		settings := []string{os.Getenv(name)}
		if settings[0] == "" || flag.Changed || !ofServe(flag) {
			return
		}
		if v, ok := flag.Value.(*value); ok && v.repeat {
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
