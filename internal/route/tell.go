package route

import (
	"cmp"
	"context"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"

	"hwagent/internal/files"
	"hwagent/internal/intent"
	"hwagent/internal/openssh"
	"hwagent/internal/platform/peer"
	"hwagent/internal/platform/system"
	"hwagent/internal/sshconfig"
	"hwagent/internal/tshcall"
)

const authSock = "SSH_AUTH_SOCK"

// Tell lets the agent on a socket make up for the agent that our lines replace.
func (h *Host) Tell(ctx context.Context, socket string) { h.intent(socket).Send(ctx, socket) }

func (h *Host) intent(socket string) intent.Intent {
	in := intent.Intent{BehindShell: h.Caller.BehindShell, Proxy: h.Cluster.ProxyHost()}
	if proxy := tshcall.Parse(h.Resolved.Route.Words()).Proxy; proxy != "" {
		in.Proxy = sshconfig.Cluster{Proxy: proxy}.ProxyHost()
	}
	setting := h.Resolved.Value("identityagent")
	switch {
	case system.SameFile(setting, socket) && h.hasPrintedBlock():
		setting = "" // that line is ours too
	case h.Caller.Call.GivesAgent || h.Config.ComesFirst(h.Caller.Call.Host, "identityagent"):
		return in // we replace nothing
	}
	in.Agent = AgentOf(setting, h.Caller.ssh().Inherited())
	in.Forwards = openssh.ForwardsOwnAgent(h.Resolved.Value("forwardagent"))
	in.IdentitiesOnly = openssh.IsYes(h.Resolved.Value("identitiesonly"))
	if in.IdentitiesOnly {
		in.Named = h.namedKeys()
	}
	return in
}

// hasPrintedBlock reports whether the host's IdentityAgent stands beside a ProxyCommand, as `hwagent ssh-config` prints it.
func (h *Host) hasPrintedBlock() bool {
	agents := h.Config.Settings(h.names(), "identityagent")
	return len(agents) > 0 && slices.ContainsFunc(h.Config.Settings(h.names(), "proxycommand"), agents[0].IsBeside)
}

// AgentOf returns the socket that a value of IdentityAgent stands for, as `ssh -G` prints it, or "".
func AgentOf(setting string, env peer.Environment) string {
	socket := setting
	name, isVariable := strings.CutPrefix(setting, "$")
	switch {
	case setting == "none":
		return ""
	case setting == "" || name == authSock:
		socket = cmp.Or(env.Get(authSock), system.Pick("", "", `\\.\pipe\openssh-ssh-agent`))
	case isVariable:
		socket = env.Get(name)
	}
	if socket != "" {
		socket, _ = filepath.Abs(socket)
	}
	return socket
}

// namedKeys returns the public halves of the host's key files. No private key is read.
func (h *Host) namedKeys() (keys [][]byte) {
	for _, path := range slices.Concat(h.Resolved.Values("identityfile"), h.Resolved.Values("certificatefile")) {
		public := strings.TrimSuffix(h.folder.ExpandPath(h.ExpandTokens(path)), ".pub") + ".pub"
		if key, _, _, _, err := ssh.ParseAuthorizedKey([]byte(files.Read(public))); err == nil {
			keys = append(keys, key.Marshal())
		}
	}
	return keys
}
