package sshagent

import (
	"bytes"
	"path/filepath"
	"slices"
	"sync"

	"golang.org/x/crypto/ssh"

	"hwagent/internal/platform/peer"
	"hwagent/internal/platform/system"
	"hwagent/internal/sshconfig"
)

const (
	maxSessions = 4096
	// maxChained ends a circle through an agent that has us behind it, and that names itself in its environment.
	maxChained = 8
)

// caller returns what the client would have done without our blocks.
func (c *client) caller() sshconfig.Caller {
	if c.described == nil {
		c.described = new(c.describe())
	}
	return *c.described
}

func (c *client) describe() sshconfig.Caller {
	if c.config.SSHFolder == "" {
		return sshconfig.Caller{}
	}
	// With ControlPersist, ssh wipes its arguments and its environment after the login.
	// What it forwards later still has the login's session.
	isBound := c.peer.Is("ssh") && len(c.path.binds) > 0
	if isBound && c.path.binds[0].forwarding {
		if agent := c.sessions.agentOf(c.path.binds[0]); agent != "" {
			return sshconfig.Caller{Agent: agent}
		}
	}
	caller := sshconfig.Folder(c.config.SSHFolder).Caller(c.peer)
	caller.HasChosenUs = system.SameFile(caller.Agent, c.address)
	if caller.HasChosenUs || !c.mayUse(caller.Agent) {
		caller.Agent = ""
	}
	if isBound && caller.Agent != "" {
		c.sessions.note(c.path.binds[0], caller.Agent)
	}
	return caller
}

// mayUse keeps a caller from reaching, through us, a socket that it could not reach by itself.
func (c *client) mayUse(socket string) bool {
	if !filepath.IsAbs(socket) || !peer.CanReach(c.peer.PID, socket) {
		return false
	}
	return c.peer.Is("ssh") || c.relaying.Load() <= maxChained
}

// sessions remembers the person's own agent for each of the latest logins.
type sessions struct {
	mu     sync.Mutex
	agents map[string]string
	order  []string // the keys of agents, the oldest first
}

func sessionKey(b bind) string { return fingerprint(b.hostKey.Marshal()) + string(b.sessionID) }

func (s *sessions) agentOf(b bind) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.agents[sessionKey(b)]
}

func (s *sessions) note(b bind, agent string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.agents == nil {
		s.agents = make(map[string]string)
	}
	s.agents[sessionKey(b)] = agent
	s.order = append(s.order, sessionKey(b))
	if len(s.order) > maxSessions {
		delete(s.agents, s.order[0])
		s.order = s.order[1:]
	}
}

// isAmong reports whether a listed key or certificate is for one of keys.
func (k listed) isAmong(keys []ssh.PublicKey) bool {
	blob := k.blob
	if key, err := ssh.ParsePublicKey(blob); err == nil {
		blob = sshconfig.BareKey(key).Marshal()
	}
	return slices.ContainsFunc(keys, func(key ssh.PublicKey) bool { return bytes.Equal(key.Marshal(), blob) })
}
