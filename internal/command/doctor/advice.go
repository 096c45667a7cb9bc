package doctor

import "hwagent/internal/route/progress"

// This file has the generic messages for a failed step that no finding explains. The report also quotes
// ssh's error, which has the details.

func sshFailed(problem, fix string) Finding {
	return Finding{Code: "ssh-failed", Problem: problem, Fix: fix}
}

var stepProblems = map[progress.Step]string{
	progress.Config:      "ssh cannot start",
	progress.Agent:       "the agent did not sign for tsh",
	progress.Login:       "you have no Teleport login that the cluster accepts",
	progress.Proxy:       "tsh cannot reach the Teleport proxy",
	progress.Node:        "ssh could not set up a connection with the host",
	progress.Certificate: "ssh could not verify the host",
	progress.LoginName:   "the host did not let you log in",
	progress.Session:     "ssh logged in, but could not run a command",
}

func (d diagnosis) fixFor(step progress.Step) string {
	isTeleport := d.host != nil && d.host.usesTsh()
	switch {
	case step == progress.Config:
		return "correct the problem that the error describes; for more detail, run: ssh -v " + d.destination()
	case step == progress.Agent:
		return "see why with: hwagent status"
	case step == progress.Login:
		return "run the command that the error suggests, or run: hwagent login"
	case step == progress.Proxy && isTeleport:
		return "check your network or VPN, and see whether the cluster answers: tsh ls"
	case step == progress.Proxy:
		return "check your " + d.host.Route
	case step == progress.Node && isTeleport:
		return "check that the node is online, and check its exact name: hwagent hosts"
	case step == progress.Node:
		return "check the name, the port and your network, and that the host runs an SSH server"
	case step == progress.Certificate && isTeleport:
		return "if the cluster has a new CA, log out and in again; otherwise show the error to an administrator"
	case step == progress.Certificate:
		return "verify the host's key with its administrator before you update known_hosts"
	case step == progress.LoginName && isTeleport:
		return "check the name before the @, or ask an administrator for a role with that login on this node"
	case step == progress.LoginName:
		return "check the name before the @, and that one of your keys is authorized on the host"
	}
	return "if the error mentions one of your settings, correct it; otherwise ask the host's administrator whether " +
		"the account exists and may run commands"
}
