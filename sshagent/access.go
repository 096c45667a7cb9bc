package sshagent

import (
	"golang.org/x/crypto/ssh"

	"hwagent/internal/platform/peer"
	"hwagent/internal/platform/socket"
	"hwagent/internal/platform/system"
)

// This file decides which keys a connection gets besides the hardware keys. Another agent's keys
// are passed on only where our lines in ssh's configuration have taken that agent's place:
//
//	ssh's own login                     the agent that ssh would have used
//	what that ssh forwards              the same agent if ssh would have forwarded it, and nothing else
//	the same, if that agent is unknown  no software key
//	everything else, tunnels included   the added keys, and --upstream

// A keyAccess says which keys one connection may use.
type keyAccess struct {
	agent      string // the socket of the agent that gets every request for a key that is not ours, or ""
	isCallers  bool   // true if agent is the caller's own, and false if it is --upstream
	hidesAdded bool
	login      caller // empty unless the connection is the caller's own login
}

var noSoftwareKeys = keyAccess{isCallers: true, hidesAdded: true}

// access is decided at the first session bind, or else when it is first needed.
func (c *client) access() keyAccess {
	if c.decided == nil {
		c.decided = new(c.decideAccess())
	}
	return *c.decided
}

func (c *client) usualAccess() keyAccess { return keyAccess{agent: c.config.Upstream} }

func (c *client) decideAccess() keyAccess {
	if c.config.SSHFolder == "" {
		return c.usualAccess()
	}
	if !c.peer.Is("ssh") {
		return c.accessForLibrary(c.callers.find(c.peer.PID))
	}

	// ssh logs in on its first connection. Later ones are for the remote host, whatever they claim.
	who, isFirst := c.callers.takeLogin(c.peer.PID, len(c.path.binds) > 0)
	switch {
	case len(c.path.binds) > 0 && c.path.binds[0].forwarding:
		return c.accessForSession(c.path.binds[0])
	case !isFirst && who.login == withBind:
		return c.usualAccess() // This is a tunnel.
	case !isFirst || c.path.isForwarded:
		return c.accessForRemoteHost(who) // ssh before 8.9 sends no binds.
	case who.isTold:
		return c.accessForLogin(who)
	case who.IsUncertain && len(c.path.binds) == 0 && !peer.HasBlockingSocket(c.peer.PID):
		return noSoftwareKeys // The login may have been before we lost track of this ssh.
	}
	guessed := guess(c.peer, c.isOurs)
	guessed.IsUncertain = who.IsUncertain
	return c.accessForLogin(guessed)
}

// accessForLibrary is for any program but ssh. If it reads ssh's files and forwards, we cannot
// tell its logins from its remote hosts' requests, so all of them get what a remote host may have.
func (c *client) accessForLibrary(who caller) keyAccess {
	if !who.Forwards {
		if c.path.isForwarded {
			return c.usualAccess()
		}
		return c.accessForLogin(who)
	}
	access := c.accessForRemoteHost(who)
	access.login = who
	return access
}

// accessForSession goes by the session, because with ControlPersist ssh is another process by now.
func (c *client) accessForSession(b bind) keyAccess {
	who, isKnown := c.sessions.find(b)
	if !isKnown && isIssuedByTeleport(b.hostKey) {
		return noSoftwareKeys
	}
	if who.IsGuessed && !who.IsUncertain && !peer.HasBlockingSocket(c.peer.PID) {
		return c.usualAccess()
	}
	return c.accessForRemoteHost(who)
}

// isIssuedByTeleport does not depend on the tsh home, which a logout empties while sessions go on.
func isIssuedByTeleport(hostKey ssh.PublicKey) bool {
	cert, ok := hostKey.(*ssh.Certificate)
	return ok && cert.Extensions["x-teleport-authority"] != ""
}

func (c *client) accessForLogin(who caller) keyAccess {
	if c.config.Upstream != "" || c.isOurs(who.Agent) {
		return keyAccess{agent: c.config.Upstream, login: who}
	}
	return keyAccess{agent: who.Agent, isCallers: true, login: who}
}

func (c *client) accessForRemoteHost(who caller) keyAccess {
	isReplaced := c.config.Upstream != "" && who.IsGuessed // The user's setting wins over a guess.
	switch {
	case who.IsUncertain:
		return noSoftwareKeys
	case !who.Forwards || isReplaced || c.isOurs(who.Agent):
		return c.usualAccess()
	}
	return keyAccess{agent: who.Agent, isCallers: true, hidesAdded: !who.IsGuessed}
}

func (c *client) isOurs(agent string) bool {
	return socket.Serves(c.address, agent) || system.SameFile(agent, c.address)
}

// noteLogin records what the remote host of a login may have. A guess holds only for a node.
func (c *client) noteLogin(isNode bool) {
	who := c.access().login
	if (who.Forwards || who.ForwardsSocket) && (isNode || !who.IsGuessed) {
		c.sessions.note(c.path.binds[0], who)
	}
}

// addedKeys returns the added keys that the connection may see.
func (c *client) addedKeys() []listed {
	if c.access().hidesAdded {
		return nil
	}
	return c.added.list()
}
