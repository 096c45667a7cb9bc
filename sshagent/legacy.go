package sshagent

// This file supports an ssh that reaches hwagent without `hwagent route`, and so sends no intent. That
// happens with the ssh_config blocks that earlier releases printed, which set IdentityAgent directly.

import (
	"path/filepath"

	"hwagent/internal/openssh"
	"hwagent/internal/platform/peer"
)

// guess is for an ssh of which nobody has told us, as with a block that an earlier release printed.
// It goes by the environment that ssh started with, which only Linux shows.
func guess(ssh peer.Process, isOurs func(agent string) bool) caller {
	const maxJumps = 16
	if !peer.HasBlockingSocket(ssh.PID) { // then this is a tunnel, and ssh has logged in without us
		return caller{}
	}
	who := caller{IsGuessed: true}
	who.ForwardsSocket = openssh.ParseCall(ssh.Args).ForwardsSocket
	who.Forwards = !who.ForwardsSocket
	// An ssh hands its IdentityAgent on, as SSH_AUTH_SOCK, to the ssh that it starts for a jump.
	for range maxJumps {
		who.Agent = ssh.Getenv("SSH_AUTH_SOCK")
		ssh = peer.Described(peer.ParentOf(ssh.PID))
		if !isOurs(who.Agent) || !ssh.Is("ssh") {
			break
		}
	}
	if !filepath.IsAbs(who.Agent) {
		who.Agent = ""
	}
	return who
}
