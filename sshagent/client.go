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
	address string // of the socket that it has connected to
	peer    peer.Process
	path    path

	decided *keyAccess // nil until first needed

	upstream  net.Conn // nil until needed, and after a failure
	bindsSent int      // to upstream
}

func (c *client) handle(ctx context.Context, message []byte) (answer []byte) {
	defer func() {
		if cause := recover(); cause != nil {
			answer = c.refuse(pivagent.Failed, fmt.Sprint("internal error: ", cause))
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
	removed := ok && !c.access().hidesAdded && c.added.remove(blob)
	answer := c.relay(ctx, message, quickTimeout)
	switch {
	case removed:
		return success
	case c.upstreamFor(message) == "":
		return c.refuse(pivagent.UnknownKey, "key not removed: it was not added, and hardware keys cannot be removed")
	}
	return orFailure(answer)
}

func (c *client) removeAll(ctx context.Context, message []byte) []byte {
	if !c.access().hidesAdded {
		c.added.removeAll()
	}
	c.config.Agent.WipePINs()
	answer := c.relay(ctx, message, quickTimeout)
	if answer == nil && (c.config.Upstream == "" || c.access().isCallers) {
		return success
	}
	return orFailure(answer)
}

func orFailure(answer []byte) []byte {
	if answer == nil {
		return failure
	}
	return answer
}

// add falls back on memory while the upstream agent is away, and for a key of
// tsh's also if it refuses: every tsh command fails if its key is not added.
func (c *client) add(ctx context.Context, message []byte) []byte {
	answer := c.relay(ctx, message, quickTimeout)
	if answer != nil && answer[0] != wire.Failure {
		return answer
	}
	key, err := parseAdd(message)
	if answer != nil && (err != nil || !strings.HasPrefix(key.comment, "teleport:")) {
		return answer
	}
	if err == nil && c.access().hidesAdded {
		err = errors.New("ssh would have forwarded no agent that takes it")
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
	case string(name) == bindExtension: // binds count while locked
		if err := c.path.bind(message, body); err != nil {
			c.config.Logger.Warn("session bind failed: the connection now counts as forwarded",
				"caller", c.origin().Caller(), "reason", err)
			return failure
		}
		c.access() // while ssh still waits for this answer
		return success
	case string(name) == intent.Extension:
		return c.takeIntent(body)
	case string(name) == "query":
		answer := wire.AppendString(wire.AppendString([]byte{wire.ExtensionResponse}, "query"), bindExtension)
		if c.config.Control != nil && c.mayControl() {
			answer = wire.AppendString(answer, ControlExtension)
		}
		return answer
	case string(name) == ControlExtension:
		return c.control(ctx, body)
	case c.locked():
		return failure
	}
	return orFailure(c.relay(ctx, message, slowTimeout))
}

// mayControl also shuts out ssh itself, which would only ask on behalf of a
// socket that it tunnels.
func (c *client) mayControl() bool { return !c.path.isForwarded && !c.peer.Is("ssh", "tsh") }

func (c *client) control(ctx context.Context, request []byte) []byte {
	if c.config.Control == nil {
		return failure
	}
	if !c.mayControl() {
		return c.refuse(pivagent.ForwardingDenied, "a forwarded connection cannot control the agent")
	}
	answer, err := c.config.Control(ctx, c.peer.PID, request)
	if err != nil {
		return wire.AppendString([]byte{wire.ExtensionFailure}, err.Error())
	}
	return wire.AppendString([]byte{wire.Success}, answer)
}

func (c *client) origin() pivagent.Origin {
	return pivagent.Origin{
		Endpoint: pivagent.EndpointSSH, Program: c.peer.Name(), PID: c.peer.PID, Command: c.peer.Command(),
		Forwarded: c.path.why, Hop: c.path.hop,
	}
}

// refuseWith records why, which the protocol has no way to tell the client.
func (c *client) refuseWith(err error) []byte {
	c.config.Agent.Record(pivagent.Use{Origin: c.origin(), Started: time.Now(), Err: err})
	return failure
}

func (c *client) refuse(outcome pivagent.Outcome, reason string) []byte {
	return c.refuseWith(&pivagent.Error{Outcome: outcome, Message: reason})
}
