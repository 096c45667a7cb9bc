package sshagent

import (
	"hwagent/internal/platform/peer"
	"hwagent/internal/platform/socket"
	"hwagent/internal/platform/system"
)

// This file says which keys a connection gets beside the hardware keys. Another agent is
// lent only where our lines have taken its place:
//
//	a login of ssh's own          the agent that ssh would have used
//	what that ssh forwards        the same agent if it would have forwarded that, and nothing else
//	all else, tunnels included    the added keys, and --upstream

// A loan is what stands behind one connection.
type loan struct {
	agent      string // the socket of the agent that gets whatever is not ours, or ""
	isCallers  bool   // that is the caller's agent, and not --upstream
	hidesAdded bool
	login      caller // empty unless the connection is a login of the caller's own
}

// loan is decided at the first bind, or else when it is first needed.
func (c *client) loan() loan {
	if c.lent == nil {
		c.lent = new(c.decideLoan())
	}
	return *c.lent
}

func (c *client) decideLoan() loan {
	usual := loan{agent: c.config.Upstream}
	if c.config.SSHFolder == "" {
		return usual
	}
	if !c.peer.Is("ssh") {
		if told := c.callers.find(c.peer.PID); !c.path.isForwarded { // a library that reads ssh's files
			return c.loanForLogin(told)
		}
		return usual
	}

	// ssh logs in on its first connection. Later ones are for the far host, whatever they claim.
	who, isFirst := c.callers.takeLogin(c.peer.PID, len(c.path.binds) > 0)
	switch {
	case len(c.path.binds) > 0 && c.path.binds[0].forwarding:
		who = c.sessions.find(c.path.binds[0]) // with ControlPersist, this is another process by now
		if who.IsGuessed && !peer.HasBlockingSocket(c.peer.PID) {
			return usual
		}
		return c.loanForFarHost(who)
	case !isFirst && who.login == withBind:
		return usual // a tunnel
	case !isFirst || c.path.isForwarded:
		return c.loanForFarHost(who) // ssh before 8.9 sends no binds
	case !who.isTold:
		who = guess(c.peer, c.isOurs)
	}
	return c.loanForLogin(who)
}

func (c *client) loanForLogin(who caller) loan {
	if c.config.Upstream != "" || c.isOurs(who.Agent) {
		return loan{agent: c.config.Upstream, login: who}
	}
	return loan{agent: who.Agent, isCallers: true, login: who}
}

func (c *client) loanForFarHost(who caller) loan {
	isReplaced := c.config.Upstream != "" && who.IsGuessed // the person's word beats a guess
	if !who.Forwards || isReplaced || c.isOurs(who.Agent) {
		return loan{agent: c.config.Upstream}
	}
	return loan{agent: who.Agent, isCallers: true, hidesAdded: !who.IsGuessed}
}

func (c *client) isOurs(agent string) bool {
	return socket.Serves(c.address, agent) || system.SameFile(agent, c.address)
}

// noteLogin keeps what the far host of a login may have. A guess holds only for a node.
func (c *client) noteLogin(isNode bool) {
	if who := c.loan().login; who.Forwards && (isNode || !who.IsGuessed) {
		c.sessions.note(c.path.binds[0], who)
	}
}

// addedKeys returns those that the connection may see.
func (c *client) addedKeys() []listed {
	if c.loan().hidesAdded {
		return nil
	}
	return c.added.list()
}
