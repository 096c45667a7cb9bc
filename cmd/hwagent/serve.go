package main

import (
	"github.com/spf13/cobra"

	"hwagent/internal/command/serve"
	"hwagent/internal/platform/programs"
	"hwagent/internal/platform/system"
)

func serveCommand() *cobra.Command {
	var o options
	otherAgent := system.Pick("~/.1password/agent.sock", "~/.1password/agent.sock", `\\.\pipe\second-agent`)
	cmd := &cobra.Command{
		Use:        "serve",
		Short:      "Run the agent in the foreground",
		SuggestFor: []string{"start", "run"},
		Long: `Run the agent in the foreground, with one socket for tsh and one for ssh.
To run it as a service instead, use "hwagent install".

You can also set each flag with an environment variable, such as HWAGENT_SSH_SOCKET for --ssh-socket.`,
		Example: `  hwagent serve
  hwagent serve --forwarding confirm --max-pin-cache-ttl 15m --upstream ` + otherAgent,
		RunE: o.runE(func(cmd *cobra.Command) error {
			program, _ := programs.Self()
			return serve.Run(cmd.Context(), serve.Config{
				SSHSocket:  o.sshSocket,
				AgentDir:   o.agentDir,
				Homes:      o.homes,
				Pinentry:   o.pinentry,
				Upstream:   o.upstream,
				DefaultTTL: o.ttl,
				MaxTTL:     o.maxTTL,
				Forwarding: o.forwarding,
				SSHOnly:    o.sshOnly,
				Program:    program,
				Flags:      serveFlagArgs(cmd.Flags()),
			})
		}),
	}
	o.serveFlags(cmd)
	return cmd
}
