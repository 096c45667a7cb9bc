package main

import (
	"cmp"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"hwagent/certs"
	"hwagent/internal/platform/socket"
	"hwagent/internal/platform/system"
	"hwagent/internal/service"
	"hwagent/pivagent"
)

// options holds the flags of `hwagent serve`. Other commands register the ones that they need.
type options struct {
	sshSocket, agentDir, pinentry, upstream string
	homes                                   []string
	ttl, maxTTL                             time.Duration
	forwarding                              pivagent.Forwarding
	sshOnly                                 bool
}

func (o *options) socketFlag(flags *pflag.FlagSet) {
	flags.Var(pathValue("PATH", &o.sshSocket), "ssh-socket", system.Pick(
		"the agent's socket for ssh (default: hwagent/ssh.sock in $XDG_RUNTIME_DIR, or else in your cache folder)",
		"the agent's socket for ssh (default: ~/Library/Caches/hwagent/ssh.sock)",
		`the agent's named pipe for ssh (default: \\.\pipe\hwagent-<your SID>)`))
}

func (o *options) homesFlag(flags *pflag.FlagSet) {
	flags.Var(pathsValue("DIR", &o.homes), "tsh-home",
		"a folder where tsh keeps your logins; can be repeated "+
			"(default: $TELEPORT_HOME, or else ~/.tsh and Teleport Connect's folder)")
}

// locationFlags registers the flags that say where the sockets, the logins and the PIN dialog are.
func (o *options) locationFlags(flags *pflag.FlagSet) {
	o.socketFlag(flags)
	flags.Var(pathValue("DIR", &o.agentDir), "agent-dir",
		"the folder where tsh looks for its agent "+
			"(default: $TELEPORT_KEY_AGENT_DIR, or else .Teleport-PIV in the temp folder)")
	o.homesFlag(flags)
	flags.Var(programValue(&o.pinentry), "pinentry",
		"the PIN dialog to try first, such as pinentry-qt (default: your desktop's dialog, or else the terminal)")
}

func (o *options) serveFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	o.locationFlags(flags)
	o.maxTTL = pivagent.MaxTTL
	flags.Var(ttlValue(&o.ttl), "pin-cache-ttl",
		"how long to cache the PIN when no cluster sets a time, for example for a key that has no login (default: 0)")
	flags.Var(ttlValue(&o.maxTTL), "max-pin-cache-ttl",
		"the longest time to cache the PIN, even if your cluster allows more (default: 1h)")
	choiceFlag(cmd, &o.forwarding, "forwarding",
		"the `MODE` for requests that come through agent forwarding (ssh -A): warn, confirm or deny (default: warn)",
		pivagent.Warn, pivagent.Confirm, pivagent.Deny)
	flags.Var(pathValue("PATH", &o.upstream), "upstream",
		"the socket of another ssh-agent whose keys hwagent should also offer "+
			"(default: the agent that each ssh would have used without hwagent)")
	flags.BoolVar(&o.sshOnly, "ssh-only", false, "serve only ssh, so that tsh can use Teleport Connect's agent")
}

// complete fills in the defaults that depend on the environment.
func (o *options) complete() (err error) {
	if o.sshSocket == "" {
		if o.sshSocket, err = socket.DefaultAgentPath(); err != nil {
			return err
		}
	}
	if o.homes == nil {
		o.homes = certs.DefaultHomes()
	}
	for i := range o.homes {
		if o.homes[i], err = expandPath(o.homes[i]); err != nil {
			return err
		}
	}
	tshDefault := cmp.Or(os.Getenv("TELEPORT_KEY_AGENT_DIR"), filepath.Join(os.TempDir(), ".Teleport-PIV"))
	o.agentDir, err = expandPath(cmp.Or(o.agentDir, tshDefault))
	return err
}

// runE returns a function for cobra.Command.RunE that fills in the default options and then calls body.
func (o *options) runE(body func(*cobra.Command) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, _ []string) error {
		if err := o.complete(); err != nil {
			return err
		}
		return body(cmd)
	}
}

// runWithAgent is like runE, for a command that talks to the running agent. Unless --ssh-socket is given, it
// also looks for the agent on SSH_AUTH_SOCK.
func (o *options) runWithAgent(body func(*cobra.Command) error) func(*cobra.Command, []string) error {
	return o.runE(func(cmd *cobra.Command) error {
		if !cmd.Flags().Changed("ssh-socket") {
			o.sshSocket = service.FindAgent(cmd.Context(), o.sshSocket)
		}
		return body(cmd)
	})
}
