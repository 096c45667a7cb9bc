package sshagent

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/crypto/ssh"

	"hwagent/internal/platform/peer"
	"hwagent/internal/teleport/tshcall"
)

const (
	bindExtension = "session-bind@openssh.com"

	// maxBinds and maxSessionID are OpenSSH's limits. maxBindSize is hwagent's, and far exceeds any real host key.
	maxBinds     = 16
	maxSessionID = 128
	maxBindSize  = 32 << 10
)

// A forwardingPath is what is known about the hosts that a connection's requests pass through. Once a connection
// counts as forwarded, nothing that the client sends makes it local again.
type forwardingPath struct {
	isForwarded bool
	reason      string        // why the connection counts as forwarded, for the user
	hop         string        // identifies the process and its chain of forwarding sessions
	viaTsh      bool          // true if the peer is tsh
	binds       []sessionBind // the binds that were verified
	rawBinds    [][]byte      // all bind messages, for the upstream agent
}

// A sessionBind is a verified session-bind message. It ties a connection to an SSH session with a host, either for
// a login to that host or for forwarding the agent to it.
type sessionBind struct {
	hostKey    ssh.PublicKey
	sessionID  []byte
	forwarding bool
}

func newPath(p peer.Process) forwardingPath {
	path := forwardingPath{viaTsh: p.Is("tsh"), hop: fmt.Sprint("pid ", p.PID)}
	switch {
	case path.viaTsh && tshcall.Parse(p.Args).ForwardsAgent:
		path.markForwarded("by tsh, started with agent forwarding")
	case p.Unknown():
		path.markForwarded("possibly: the program cannot be identified")
	case p.IsSSHServer():
		path.markForwarded("the socket is tunnelled by sshd")
	}
	return path
}

func (p *forwardingPath) markForwarded(why string) {
	if !p.isForwarded {
		p.isForwarded, p.reason = true, why
	}
}

// addBind verifies and records a session-bind message. body is the part after the extension's name. A bind that
// fails marks the connection as forwarded.
func (p *forwardingPath) addBind(message, body []byte) error {
	if p.viaTsh {
		p.markForwarded("by tsh, which relays a remote ssh") // tsh sends no binds of its own.
	}
	// Keep failed binds too, and one more than the limit, so that the upstream agent can reject them itself.
	if len(p.rawBinds) <= maxBinds {
		p.rawBinds = append(p.rawBinds, bytes.Clone(message[:min(len(message), maxBindSize)]))
	}
	b, err := parseBind(bytes.Clone(body))
	if err == nil {
		err = p.checkBind(b)
	}
	if err != nil {
		p.markForwarded("a session bind failed")
		return err
	}
	p.binds = append(p.binds, b)
	if b.forwarding {
		p.markForwarded("by ssh -A")
		p.hop += fmt.Sprintf(" %.8x", b.sessionID)
	}
	return nil
}

// checkBind returns an error if b may not follow the connection's earlier binds.
func (p *forwardingPath) checkBind(b sessionBind) error {
	switch n := len(p.binds); {
	case len(p.rawBinds) > maxBinds:
		return errors.New("too many binds")
	case n > 0 && !p.binds[n-1].forwarding:
		return errors.New("the connection is already bound to a login")
	case slices.ContainsFunc(p.binds, func(old sessionBind) bool { return bytes.Equal(old.sessionID, b.sessionID) }):
		return errors.New("the session is already bound")
	}
	return nil
}

// parseBind parses a session bind, and verifies the host's signature of the session ID.
func parseBind(body []byte) (sessionBind, error) {
	var m struct {
		HostKey, SessionID, Signature []byte
		Forwarding                    bool
	}
	if len(body) > maxBindSize || ssh.Unmarshal(body, &m) != nil {
		return sessionBind{}, errors.New("malformed bind")
	}
	if len(m.SessionID) == 0 || len(m.SessionID) > maxSessionID {
		return sessionBind{}, errors.New("bad session id length")
	}
	hostKey, err := ssh.ParsePublicKey(m.HostKey)
	if err != nil {
		return sessionBind{}, errors.New("malformed or unsupported host key")
	}
	var signature ssh.Signature
	if ssh.Unmarshal(m.Signature, &signature) != nil || hostKey.Verify(m.SessionID, &signature) != nil {
		return sessionBind{}, errors.New("the host's signature does not verify")
	}
	return sessionBind{hostKey, m.SessionID, m.Forwarding}, nil
}

// destination returns the key of the host that the client is logging in to, or nil if no bind names one.
func (p *forwardingPath) destination() ssh.PublicKey {
	if n := len(p.binds); n > 0 && !p.binds[n-1].forwarding {
		return p.binds[n-1].hostKey
	}
	return nil
}

// firstHopSuffix returns " to HOST" for the host that the agent was forwarded to, or "" if that is unknown.
func (c *client) firstHopSuffix() string {
	if len(c.path.binds) > 0 && c.path.binds[0].forwarding && !c.path.viaTsh {
		if name := hostName(c.path.binds[0].hostKey, c.config.KnownHosts, c.peer.Args); name != "" {
			return " to " + name
		}
	}
	return ""
}

// loginHostName returns the name of the host that s logs in to. It returns "" unless the connection's last bind is
// for the same session and host key.
func (c *client) loginHostName(s signedData) string {
	if len(c.path.binds) == 0 {
		return ""
	}
	b := c.path.binds[len(c.path.binds)-1]
	if !bytes.Equal(b.sessionID, s.sessionID) || (s.hostKey != nil && !bytes.Equal(s.hostKey, b.hostKey.Marshal())) {
		return ""
	}
	return hostName(b.hostKey, c.config.KnownHosts, c.peer.Args)
}
