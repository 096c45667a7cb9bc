package sshagent

// This file supports an ssh that reaches hwagent without `hwagent route`, and so sends no intent. That
// happens with the ssh_config blocks that earlier releases printed, which set IdentityAgent directly.

import (
	"path/filepath"

	"hwagent/internal/openssh"
	"hwagent/internal/platform/peer"
)

// guessCaller guesses the intent of an ssh for which none was received. It takes the original agent from the
// environment that ssh started with, and works only on Linux.
func guessCaller(ssh peer.Process, isOwnSocket func(agent string) bool) caller {
	const maxJumps = 16
	// Without a blocking socket, ssh is not logging in. It has done that without hwagent, and this is a tunnel.
	if !peer.HasBlockingSocket(ssh.PID) {
		return caller{}
	}
	info := caller{IsGuessed: true}
	info.ForwardsSocket = openssh.ParseCall(ssh.Args).ForwardsSocket
	info.Forwards = !info.ForwardsSocket
	// An ssh passes its IdentityAgent, as SSH_AUTH_SOCK, to the ssh that it starts for a ProxyJump. In that case
	// the original value is in a parent's environment.
	for range maxJumps {
		info.Agent = ssh.Getenv("SSH_AUTH_SOCK")
		ssh = peer.Describe(peer.ParentOf(ssh.PID))
		if !isOwnSocket(info.Agent) || !ssh.Is("ssh") {
			break
		}
	}
	if !filepath.IsAbs(info.Agent) {
		info.Agent = ""
	}
	return info
}
