package socket

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"hwagent/internal/platform/peer"
	"hwagent/internal/text"
)

// InUseError means that a running agent is listening on the socket.
type InUseError struct {
	Path  string
	Owner peer.Process // as far as it is known
}

func (e *InUseError) Error() string {
	name := text.Clean(cmp.Or(e.Owner.Name(), "unknown program"))
	return fmt.Sprintf("another agent (%s, PID %d) is listening on %s", name, e.Owner.PID, e.Path)
}

// Owner returns the process that listens on a Unix socket, if one does.
func Owner(path string) (peer.Process, bool) {
	return dialedOwner(net.DialTimeout("unix", path, time.Second))
}

// AgentOwner is Owner for the socket or pipe of an ssh-agent.
func AgentOwner(path string) (peer.Process, bool) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	return dialedOwner(DialAgent(ctx, path))
}

// dialedOwner interprets the result of a dial, and closes the connection.
func dialedOwner(conn net.Conn, err error) (peer.Process, bool) {
	if err != nil {
		// A listener with a full backlog is stuck, but not dead.
		slow, ok := errors.AsType[net.Error](err)
		return peer.Process{}, ok && slow.Timeout()
	}
	defer conn.Close()
	p, _ := peer.Of(conn)
	return p, true
}
