package route

import (
	"cmp"
	"context"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"

	"hwagent/internal/files"
	"hwagent/internal/openssh"
	"hwagent/internal/platform/peer"
	"hwagent/internal/platform/system"
	"hwagent/internal/route/intent"
	"hwagent/internal/teleport"
	"hwagent/internal/teleport/tshcall"
)

const authSock = "SSH_AUTH_SOCK"

// Tell sends the host's intent to the agent on a socket. The generated IdentityAgent line replaces the
// agent that ssh would have used, and the intent lets hwagent stand in for that agent.
// Tell fails only if the agent is running and does not answer in time.
func (h *Host) Tell(ctx context.Context, socket string) error {
	return h.intent(socket).Send(ctx, socket)
}

// TellAgain sends the intent again from a ProxyCommand, in case the agent has restarted or missed the first message.
func (h *Host) TellAgain(ctx context.Context, socket string) {
	in := h.intent(socket)
	in.IsRepeat = true
	// By now ssh has set SSH_AUTH_SOCK to hwagent's socket, and only Linux shows the earlier value.
	in.IsUncertain = in.IsUncertain || system.SameFile(in.Agent, socket)
	_ = in.Send(ctx, socket)
}

// intent describes how ssh would have used an agent without hwagent's settings. socket is hwagent's own.
func (h *Host) intent(socket string) intent.Intent {
	in := intent.Intent{BehindShell: h.Caller.BehindShell, Proxy: h.Cluster.ProxyHost()}
	if proxy := tshcall.Parse(h.Resolved.Route.Words()).Proxy; proxy != "" {
		in.Proxy = teleport.Cluster{Proxy: proxy}.ProxyHost()
	}
	forwardAgent := h.Resolved.Value("forwardagent")
	isForwarding := forwardAgent != "" && forwardAgent != "no"
	setting := h.Resolved.Value("identityagent")
	isHwagentSocket := system.SameFile(setting, socket)
	switch {
	case isHwagentSocket && h.hasPrintedBlock():
		setting = "" // hwagent has printed that line, so it is not the user's choice of agent.
	case h.Caller.Call.GivesAgent:
		in.ForwardsSocket = isForwarding // The command line takes priority, so no agent is replaced.
		return in
	case setting != "" && !isHwagentSocket && h.Config.ComesFirst(h.Caller.Call.Host, "identityagent"):
		in.ForwardsSocket = isForwarding
		in.IsUncertain = true // The setting may come from above hwagent's Include or from below it.
		return in
	}
	in.Agent = AgentOf(setting, h.Caller.ssh().InheritedEnviron())
	in.Forwards = openssh.ForwardsOwnAgent(forwardAgent)
	in.ForwardsSocket = !in.Forwards && isForwarding
	in.IdentitiesOnly = openssh.IsYes(h.Resolved.Value("identitiesonly"))
	if in.IdentitiesOnly {
		in.Named = h.configuredKeys()
	}
	return in
}

// AgentOf returns the socket that a value of IdentityAgent refers to, or "" if there is none.
// setting is the value as `ssh -G` prints it, and env is ssh's environment.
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

// configuredKeys returns the public keys of the host's IdentityFile and CertificateFile settings. It reads no private key.
func (h *Host) configuredKeys() (keys [][]byte) {
	for _, path := range slices.Concat(h.Resolved.Values("identityfile"), h.Resolved.Values("certificatefile")) {
		expanded := h.folder.ExpandPath(h.ExpandTokens(path))
		content := files.Read(strings.TrimSuffix(expanded, ".pub") + ".pub")
		key, _, _, _, err := ssh.ParseAuthorizedKey([]byte(content))
		if err == nil {
			keys = append(keys, key.Marshal())
		}
	}
	return keys
}
