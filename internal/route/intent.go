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

// Tell sends the agent on a socket what it needs to make up for the agent that our lines replace.
// It fails only if the agent runs and does not answer in time.
func (h *Host) Tell(ctx context.Context, socket string) error {
	return h.intent(socket).Send(ctx, socket)
}

// TellAgain is Tell for a ProxyCommand, in case the agent has restarted or missed the first message.
func (h *Host) TellAgain(ctx context.Context, socket string) {
	in := h.intent(socket)
	in.IsRepeat = true
	// By now ssh has set SSH_AUTH_SOCK to our socket, and only Linux shows the earlier value.
	in.IsUncertain = in.IsUncertain || system.SameFile(in.Agent, socket)
	_ = in.Send(ctx, socket)
}

func (h *Host) intent(socket string) intent.Intent {
	in := intent.Intent{BehindShell: h.Caller.BehindShell, Proxy: h.Cluster.ProxyHost()}
	if proxy := tshcall.Parse(h.Resolved.Route.Words()).Proxy; proxy != "" {
		in.Proxy = teleport.Cluster{Proxy: proxy}.ProxyHost()
	}
	forwardAgent := h.Resolved.Value("forwardagent")
	isForwarding := forwardAgent != "" && forwardAgent != "no"
	setting := h.Resolved.Value("identityagent")
	isOurs := system.SameFile(setting, socket)
	switch {
	case isOurs && h.hasPrintedBlock():
		setting = "" // That line is ours too.
	case h.Caller.Call.GivesAgent:
		in.ForwardsSocket = isForwarding // The command line wins, so we replace nothing.
		return in
	case setting != "" && !isOurs && h.Config.ComesFirst(h.Caller.Call.Host, "identityagent"):
		in.ForwardsSocket = isForwarding
		in.IsUncertain = true // The setting may come from above our Include or from below it.
		return in
	}
	in.Agent = AgentOf(setting, h.Caller.ssh().Inherited())
	in.Forwards = openssh.ForwardsOwnAgent(forwardAgent)
	in.ForwardsSocket = !in.Forwards && isForwarding
	in.IdentitiesOnly = openssh.IsYes(h.Resolved.Value("identitiesonly"))
	if in.IdentitiesOnly {
		in.Named = h.namedKeys()
	}
	return in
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
