package sshagent

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"hwagent/internal/openssh/wire"
	"hwagent/internal/platform/peer"
	"hwagent/internal/route/intent"
	"hwagent/pivagent"
)

var (
	failure = []byte{wire.Failure}
	success = []byte{wire.Success}
)

// A client is one connection. Its messages are handled one at a time.
type client struct {
	*Server
	address string // the socket that the client connected to
	peer    peer.Process
	path    forwardingPath

	cachedAccess *keyAccess // nil until first needed

	upstream  net.Conn // nil until needed, and after a failure
	bindsSent int      // how many of path.rawBinds were sent on upstream
}

// handle returns the reply to one message. A message of an unknown type is relayed to the upstream agent.
func (c *client) handle(ctx context.Context, message []byte) (reply []byte) {
	defer func() {
		if cause := recover(); cause != nil {
			reply = c.refuse(pivagent.Failed, fmt.Sprint("internal error: ", cause))
		}
	}()
	switch message[0] {
	case wire.ListRequest:
		return c.list(ctx)
	case wire.Extension:
		return c.extension(ctx, message)
	case wire.Lock:
		return c.lockAgent(ctx, message)
	case wire.Unlock:
		return c.unlockAgent(ctx, message)
	}
	if c.locked() {
		return c.refuseWith(pivagent.ErrLocked)
	}
	switch message[0] {
	case wire.SignRequest:
		return c.sign(ctx, message)
	case wire.Add, wire.AddConstrained:
		return c.add(ctx, message)
	case wire.Remove:
		return c.remove(ctx, message)
	case wire.RemoveAll:
		return c.removeAll(ctx, message)
	}
	return orFailure(c.relay(ctx, message, slowTimeout))
}

func (c *client) remove(ctx context.Context, message []byte) []byte {
	blob, _, ok := wire.CutString(message[1:])
	removed := ok && !c.access().hidesAddedKeys && c.added.remove(blob)
	reply := c.relay(ctx, message, quickTimeout)
	switch {
	case removed:
		return success
	case c.upstreamFor(message) == "":
		return c.refuse(pivagent.UnknownKey, "key not removed: it was not added, and hardware keys cannot be removed")
	}
	return orFailure(reply)
}

// removeAll implements `ssh-add -D`, which also wipes the cached PINs.
func (c *client) removeAll(ctx context.Context, message []byte) []byte {
	if !c.access().hidesAddedKeys {
		c.added.removeAll()
	}
	c.config.Agent.WipePINs()
	reply := c.relay(ctx, message, quickTimeout)
	if reply == nil && (c.config.Upstream == "" || c.access().isOriginalAgent) {
		return success
	}
	return orFailure(reply)
}

func orFailure(reply []byte) []byte {
	if reply == nil {
		return failure
	}
	return reply
}

// add passes a key to the upstream agent, and keeps it in memory if there is none or it is unavailable. A key from
// tsh is also kept if the upstream agent refuses it, because every tsh command fails if its key is not added.
func (c *client) add(ctx context.Context, message []byte) []byte {
	reply := c.relay(ctx, message, quickTimeout)
	if reply != nil && reply[0] != wire.Failure {
		return reply
	}
	key, err := parseAdd(message)
	if reply != nil && (err != nil || !strings.HasPrefix(key.comment, "teleport:")) {
		return reply
	}
	if err == nil && c.access().hidesAddedKeys {
		err = errors.New("this connection has no access to added keys, and no other agent accepted it")
	}
	if err == nil {
		err = c.added.add(key)
	}
	if err != nil {
		return c.refuse(pivagent.Invalid, "key not added: "+err.Error())
	}
	if c.config.Upstream != "" {
		c.config.Logger.Warn("keeping an added key in memory, because the upstream agent did not take it")
	}
	return success
}

func (c *client) extension(ctx context.Context, message []byte) []byte {
	name, body, ok := wire.CutString(message[1:])
	switch {
	case !ok:
		return failure
	case string(name) == bindExtension: // Binds are accepted even while the agent is locked.
		if err := c.path.addBind(message, body); err != nil {
			c.config.Logger.Warn("session bind failed: the connection now counts as forwarded",
				"caller", c.origin().Caller(), "reason", err)
			return failure
		}
		// Decide now, because the decision inspects ssh's sockets while ssh is still waiting for this reply.
		c.access()
		return success
	case string(name) == intent.Extension:
		return c.handleIntent(body)
	case string(name) == "query":
		reply := wire.AppendString(wire.AppendString([]byte{wire.ExtensionResponse}, "query"), bindExtension)
		if c.config.Control != nil && c.mayControl() {
			reply = wire.AppendString(reply, ControlExtension)
		}
		return reply
	case string(name) == ControlExtension:
		return c.control(ctx, body)
	case c.locked():
		return failure
	}
	return orFailure(c.relay(ctx, message, slowTimeout))
}

// mayControl reports whether the connection may use hwagent's own extensions. Besides forwarded connections it
// excludes ssh and tsh, which would send those only on behalf of a socket that they tunnel.
func (c *client) mayControl() bool { return !c.path.isForwarded && !c.peer.Is("ssh", "tsh") }

func (c *client) control(ctx context.Context, request []byte) []byte {
	if c.config.Control == nil {
		return failure
	}
	if !c.mayControl() {
		return c.refuse(pivagent.ForwardingDenied, "a forwarded connection cannot control the agent")
	}
	reply, err := c.config.Control(ctx, c.peer.PID, request)
	if err != nil {
		return wire.AppendString([]byte{wire.ExtensionFailure}, err.Error())
	}
	return wire.AppendString([]byte{wire.Success}, reply)
}

func (c *client) origin() pivagent.Origin {
	return pivagent.Origin{
		Endpoint: pivagent.EndpointSSH, Program: c.peer.Name(), PID: c.peer.PID, Command: c.peer.Command(),
		Forwarded: c.path.reason, Hop: c.path.hop,
	}
}

// refuseWith records err and returns a failure reply. The protocol has no way to tell the client the reason.
func (c *client) refuseWith(err error) []byte {
	c.config.Agent.Record(pivagent.Use{Origin: c.origin(), Started: time.Now(), Err: err})
	return failure
}

func (c *client) refuse(outcome pivagent.Outcome, reason string) []byte {
	return c.refuseWith(&pivagent.Error{Outcome: outcome, Message: reason})
}
