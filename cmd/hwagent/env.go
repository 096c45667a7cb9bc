package main

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/spf13/cobra"

	"hwagent/internal/platform/system"
	"hwagent/internal/text"
)

func envCommand() *cobra.Command {
	var o options
	var shell string
	const posix = `  eval "$(hwagent env)"` + "\n  hwagent env --shell fish | source"
	cmd := &cobra.Command{
		Use:   "env",
		Short: "Print the line that points SSH_AUTH_SOCK at the agent",
		Long: `Print the line that points SSH_AUTH_SOCK at the agent, for your shell's start-up file.
You need it for ssh-add, and to use the YubiKey on hosts outside Teleport.
Teleport's nodes need only "hwagent ssh-config --install".

It hides the agent that SSH_AUTH_SOCK named before. To keep that one's keys, give its socket
to "hwagent install --upstream".`,
		Example: system.Pick(posix, posix, "  hwagent env | Invoke-Expression"),
		RunE: o.runE(func(cmd *cobra.Command) error {
			if shell == "" {
				if shell = filepath.Base(os.Getenv("SHELL")); shell == "." && runtime.GOOS == "windows" {
					shell = "powershell"
				}
			}
			_, err := fmt.Fprintln(cmd.OutOrStdout(), envLine(shell, o.sshSocket))
			return err
		}),
	}
	o.socketFlag(cmd.Flags())
	flag := choiceFlag(cmd, &shell, "shell", "sh, bash, zsh, fish, csh, tcsh, powershell or pwsh (default: from $SHELL)",
		"sh", "bash", "zsh", "fish", "csh", "tcsh", "powershell", "pwsh")
	byName := flag.parse
	flag.parse = func(s string) (string, error) { return byName(filepath.Base(s)) } // as in --shell "$SHELL"
	return cmd
}

func envLine(shell, path string) string {
	switch shell {
	case "fish":
		return "set -gx SSH_AUTH_SOCK '" + strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace(path) + "';"
	case "csh", "tcsh":
		return "setenv SSH_AUTH_SOCK " + strings.ReplaceAll(text.ShellWord(path), "!", `\!`)
	case "powershell", "pwsh": // where a curly quote ends a string too
		return "$env:SSH_AUTH_SOCK = '" + strings.NewReplacer("'", "''", "‘", "‘‘", "’", "’’").Replace(path) + "'"
	}
	return "export SSH_AUTH_SOCK=" + text.ShellWord(path)
}
