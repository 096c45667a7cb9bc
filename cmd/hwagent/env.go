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
		Short: "Print the shell command that points SSH_AUTH_SOCK at the agent",
		Long: `Print the shell command that points SSH_AUTH_SOCK at the agent, for your shell's startup file.
You need this to use ssh-add, or to use your YubiKey with hosts outside Teleport.
For Teleport nodes, "hwagent ssh-config --install" is enough.

If you already use another ssh-agent, this replaces it in your shell. To keep using its keys,
run "hwagent install --upstream PATH" with the path of its socket.`,
		Example: system.Pick(posix, posix, "  hwagent env | Invoke-Expression"),
		RunE: o.runE(func(cmd *cobra.Command) error {
			if shell == "" {
				shell = filepath.Base(os.Getenv("SHELL"))
				if shell == "." && runtime.GOOS == "windows" {
					shell = "powershell"
				}
			}
			_, err := fmt.Fprintln(cmd.OutOrStdout(), exportCommand(shell, o.sshSocket))
			return err
		}),
	}
	o.socketFlag(cmd.Flags())
	flag := choiceFlag(cmd, &shell, "shell",
		"your shell: sh, bash, zsh, fish, csh, tcsh, powershell or pwsh (default: from $SHELL)",
		"sh", "bash", "zsh", "fish", "csh", "tcsh", "powershell", "pwsh")
	// A path is accepted too, as in --shell "$SHELL".
	parseName := flag.parse
	flag.parse = func(s string) (string, error) { return parseName(filepath.Base(s)) }
	return cmd
}

// exportCommand returns the command that sets SSH_AUTH_SOCK to path in the given shell.
func exportCommand(shell, path string) string {
	switch shell {
	case "fish":
		return "set -gx SSH_AUTH_SOCK '" + strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace(path) + "';"
	case "csh", "tcsh":
		return "setenv SSH_AUTH_SOCK " + strings.ReplaceAll(text.ShellWord(path), "!", `\!`)
	case "powershell", "pwsh": // PowerShell also ends a string at a curly quote.
		return "$env:SSH_AUTH_SOCK = '" + strings.NewReplacer("'", "''", "‘", "‘‘", "’", "’’").Replace(path) + "'"
	}
	return "export SSH_AUTH_SOCK=" + text.ShellWord(path)
}
