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
	quickTimeout = time.Second     // for what an agent answers by itself
	slowTimeout  = 2 * time.Minute // for what may take a person
)

// upstreamFor returns the socket of the agent that a message is passed on to, or "".
// Only an ssh means its own agent when it adds, removes or locks.
func (c *client) upstreamFor(message []byte) string {
	changesNothing := message[0] == wire.ListRequest || message[0] == wire.SignRequest
	if c.access().isCallers && !changesNothing && !c.peer.Is("ssh") {
		return ""
	}
	return c.access().agent
}

// relay passes a message to the upstream agent as it is. It returns the answer,
// or nil if there is no such agent or it does not answer in time.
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
	answer, err := c.askUpstream(limited, path, message)
	if err != nil && reused && limited.Err() == nil { // it may have been restarted
		answer, err = c.askUpstream(limited, path, message)
	}
	if limited.Err() != nil && err != nil {
		err = context.Cause(limited)
	}
	// A caller's own agent need not be running: ssh would pass over it in silence too.
	if err != nil && ctx.Err() == nil && !c.access().isCallers {
		c.config.Logger.Warn("the upstream agent is not available", "socket", path, "reason", err)
	}
	return answer
}

// askUpstream first sends the binds that this connection has not seen, so that
// the upstream agent knows the same path as we do. After an error it hangs up.
func (c *client) askUpstream(ctx context.Context, path string, message []byte) (answer []byte, err error) {
	defer func() {
		if err != nil {
			c.hangUpUpstream()
		}
	}()
	if c.upstream == nil {
		c.upstream, err = c.dialUpstream(ctx, path)
		if err != nil {
			return nil, err
		}
		// If the upstream agent asks us while we are asking it, we are its upstream.
		p, _ := peer.Of(c.upstream)
		if p.PID == os.Getpid() || (p.PID != 0 && p.PID == c.peer.PID && c.relaying.Load() > 1) {
			return nil, errors.New("it leads back to this agent")
		}
	}
	conn := c.upstream
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	for ; c.bindsSent < len(c.path.raw); c.bindsSent++ {
		if _, err := wire.Call(conn, c.path.raw[c.bindsSent], wire.MaxMessage); err != nil {
			return nil, err
		}
	}
	return wire.Call(conn, message, wire.MaxMessage)
}

// dialUpstream keeps a caller from reaching, through us, a socket that it could not reach by itself.
func (c *client) dialUpstream(ctx context.Context, path string) (net.Conn, error) {
	if !c.access().isCallers {
		return socket.DialAgent(ctx, path)
	}
	asCaller, release, err := peer.Reach(c.peer.PID, path)
	if err != nil {
		return nil, err
	}
	defer release()
	return socket.DialAgent(ctx, asCaller)
}

func (c *client) hangUpUpstream() {
	if c.upstream != nil {
		c.upstream.Close()
	}
	c.upstream, c.bindsSent = nil, 0
}
