package sshagent

import (
	"context"
	"errors"
	"net"
	"os"
	"time"

	"hwagent/internal/openssh/wire"
	"hwagent/internal/platform/peer"
	"hwagent/internal/platform/socket"
)

const (
	quickTimeout = time.Second     // for requests that an agent answers by itself
	slowTimeout  = 2 * time.Minute // for requests that may need the user
)

// upstreamFor returns the socket of the agent that a message is relayed to, or "". A message that changes an
// agent, such as add, remove or lock, goes to the caller's original agent only if it comes from ssh.
func (c *client) upstreamFor(message []byte) string {
	changesNothing := message[0] == wire.ListRequest || message[0] == wire.SignRequest
	if c.access().isOriginalAgent && !changesNothing && !c.peer.Is("ssh") {
		return ""
	}
	return c.access().upstream
}

// relay passes a message to the upstream agent unchanged. It returns the reply, or nil if there is no such agent
// or it does not reply in time.
func (c *client) relay(ctx context.Context, message []byte, timeout time.Duration) []byte {
	path := c.upstreamFor(message)
	if path == "" {
		return nil
	}
	limited, cancel := context.WithTimeoutCause(ctx, timeout, errors.New("no answer in time"))
	defer cancel()
	c.relaying.Add(1)
	defer c.relaying.Add(-1)
	reused := c.upstream != nil
	reply, err := c.callUpstream(limited, path, message)
	if err != nil && reused && limited.Err() == nil { // The agent may have been restarted.
		reply, err = c.callUpstream(limited, path, message)
	}
	if limited.Err() != nil && err != nil {
		err = context.Cause(limited)
	}
	// The original agent need not be running. ssh would skip it silently too.
	if err != nil && ctx.Err() == nil && !c.access().isOriginalAgent {
		c.config.Logger.Warn("the upstream agent is not available", "socket", path, "reason", err)
	}
	return reply
}

// callUpstream sends a message to the upstream agent and returns the reply. It first sends any binds that the
// agent has not seen, so that it knows the same forwarding path. It closes the connection after an error.
func (c *client) callUpstream(ctx context.Context, path string, message []byte) (reply []byte, err error) {
	defer func() {
		if err != nil {
			c.closeUpstream()
		}
	}()
	if c.upstream == nil {
		c.upstream, err = c.dialUpstream(ctx, path)
		if err != nil {
			return nil, err
		}
		// Detect a loop. The upstream agent is either this process, or it is the client and is calling back while
		// another request is being relayed to it.
		p, _ := peer.Of(c.upstream)
		if p.PID == os.Getpid() || (p.PID != 0 && p.PID == c.peer.PID && c.relaying.Load() > 1) {
			return nil, errors.New("it points back to this agent")
		}
	}
	conn := c.upstream
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	for ; c.bindsSent < len(c.path.rawBinds); c.bindsSent++ {
		if _, err := wire.Call(conn, c.path.rawBinds[c.bindsSent], wire.MaxMessage); err != nil {
			return nil, err
		}
	}
	return wire.Call(conn, message, wire.MaxMessage)
}

// dialUpstream connects to the upstream agent. The path of an original agent is resolved as the caller sees it, so
// that a caller cannot use hwagent to reach a socket that it could not reach itself.
func (c *client) dialUpstream(ctx context.Context, path string) (net.Conn, error) {
	if !c.access().isOriginalAgent {
		return socket.DialAgent(ctx, path)
	}
	resolved, release, err := peer.ResolvePath(c.peer.PID, path)
	if err != nil {
		return nil, err
	}
	defer release()
	return socket.DialAgent(ctx, resolved)
}

func (c *client) closeUpstream() {
	if c.upstream != nil {
		c.upstream.Close()
	}
	c.upstream, c.bindsSent = nil, 0
}
