package main

import (
	"fmt"
	"runtime"

	"github.com/spf13/cobra"

	"hwagent/internal/build"
)

func version() string { return build.This().Version }

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "version",
		Short:   "Print the version",
		Example: "  hwagent version",
		RunE: func(cmd *cobra.Command, _ []string) error {
			platform := runtime.GOOS + "/" + runtime.GOARCH
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "hwagent %s (%s, %s)\n", version(), runtime.Version(), platform)
			return err
		},
	}
}
