package main

import (
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"hwagent/internal/platform/system"
)

func completionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "completion bash|zsh|fish|powershell",
		Short: "Print the tab completion script for your shell",
		Example: system.Pick("  source <(hwagent completion bash)", "  source <(hwagent completion zsh)",
			"  hwagent completion powershell | Out-String | Invoke-Expression"),
		ValidArgs: []string{"bash", "zsh", "fish", "powershell"},
		Args:      cobra.ArbitraryArgs,
		RunE: func(cmd *cobra.Command, args []string) error {
			root, w := cmd.Root(), cmd.OutOrStdout()
			switch strings.ToLower(strings.Join(args, " ")) {
			case "bash":
				return root.GenBashCompletionV2(w, true)
			case "zsh":
				return root.GenZshCompletion(w)
			case "fish":
				return root.GenFishCompletion(w, true)
			case "powershell", "pwsh":
				return root.GenPowerShellCompletionWithDesc(w)
			}
			return usageError{errors.New("name one shell: bash, zsh, fish or powershell")}
		},
	}
}
