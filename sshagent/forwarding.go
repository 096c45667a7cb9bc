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

	// OpenSSH's limits, and one of ours that any real host key stays far below.
	maxBinds     = 16
	maxSessionID = 128
	maxBindSize  = 32 << 10
)

// A path is what is known of the way that a connection's requests have come.
// Once it counts as forwarded, nothing that the client sends undoes that.
type path struct {
	isForwarded bool
	why         string // it is held to be
	hop         string
	viaTsh      bool
	binds       []bind   // those that verified
	raw         [][]byte // all bind messages, for the upstream agent
}

type bind struct {
	hostKey    ssh.PublicKey
	sessionID  []byte
	forwarding bool
}

func newPath(p peer.Process) path {
	path := path{viaTsh: p.Is("tsh"), hop: fmt.Sprint("pid ", p.PID)}
	switch {
	case path.viaTsh && tshcall.Parse(p.Args).ForwardsAgent:
		path.markForwarded("by tsh, started with agent forwarding")
	case p.Unknown():
		path.markForwarded("perhaps: the program cannot be identified")
	case p.IsSSHServer():
		path.markForwarded("the socket is tunnelled by sshd")
	}
	return path
}

func (p *path) markForwarded(why string) {
	if !p.isForwarded {
		p.isForwarded, p.why = true, why
	}
}

// bind takes a session-bind message, of which body follows the name.
func (p *path) bind(message, body []byte) error {
	if p.viaTsh {
		p.markForwarded("by tsh, which relays a remote ssh") // tsh sends no bind of its own
	}
	// The upstream agent judges a failed bind for itself, and must see one too many.
	if len(p.raw) <= maxBinds {
		p.raw = append(p.raw, bytes.Clone(message[:min(len(message), maxBindSize)]))
	}
	b, err := parseBind(bytes.Clone(body))
	if err == nil {
		err = p.admit(b)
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

func (p *path) admit(b bind) error {
	switch n := len(p.binds); {
	case len(p.raw) > maxBinds:
		return errors.New("too many binds")
	case n > 0 && !p.binds[n-1].forwarding:
		return errors.New("the connection is already bound to a login")
	case slices.ContainsFunc(p.binds, func(old bind) bool { return bytes.Equal(old.sessionID, b.sessionID) }):
		return errors.New("the session is already bound")
	}
	return nil
}

// parseBind returns a bind only if the host did sign its session.
func parseBind(body []byte) (bind, error) {
	var m struct {
		HostKey, SessionID, Signature []byte
		Forwarding                    bool
	}
	if len(body) > maxBindSize || ssh.Unmarshal(body, &m) != nil {
		return bind{}, errors.New("malformed bind")
	}
	if len(m.SessionID) == 0 || len(m.SessionID) > maxSessionID {
		return bind{}, errors.New("bad session id length")
	}
	hostKey, err := ssh.ParsePublicKey(m.HostKey)
	if err != nil {
		return bind{}, errors.New("malformed or unsupported host key")
	}
	var signature ssh.Signature
	if ssh.Unmarshal(m.Signature, &signature) != nil || hostKey.Verify(m.SessionID, &signature) != nil {
		return bind{}, errors.New("the host's signature does not verify")
	}
	return bind{hostKey, m.SessionID, m.Forwarding}, nil
}

// destination returns the key of the host that the connection is for a login to, or nil.
func (p *path) destination() ssh.PublicKey {
	if n := len(p.binds); n > 0 && !p.binds[n-1].forwarding {
		return p.binds[n-1].hostKey
	}
	return nil
}

// firstHop names the host that the agent was forwarded to, if that is known.
func (c *client) firstHop() string {
	if len(c.path.binds) > 0 && c.path.binds[0].forwarding && !c.path.viaTsh {
		if name := hostName(c.path.binds[0].hostKey, c.config.KnownHosts, c.peer.Args); name != "" {
			return " to " + name
		}
	}
	return ""
}

// hostOf names the host of a login, if the connection's last bind is for it.
func (c *client) hostOf(s signedData) string {
	if len(c.path.binds) == 0 {
		return ""
	}
	b := c.path.binds[len(c.path.binds)-1]
	if !bytes.Equal(b.sessionID, s.sessionID) || (s.hostKey != nil && !bytes.Equal(s.hostKey, b.hostKey.Marshal())) {
		return ""
	}
	return hostName(b.hostKey, c.config.KnownHosts, c.peer.Args)
}
