package sshagent

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"hwagent/internal/openssh/wire"
	"hwagent/internal/platform/peer"
	"hwagent/pivagent"
)

const (
	// stallTimeout limits the wait for a client that stops in the middle of a message, or does not read its reply.
	stallTimeout = 10 * time.Second
	// readAhead is how many messages are queued while one is handled. Reading ahead lets the server notice that a
	// client has disconnected.
	readAhead = 4
)

// ControlExtension is the name of the extension that Config.Control answers.
const ControlExtension = "control-v1@hwagent"

// Config configures a Server.
type Config struct {
	Agent  *pivagent.Agent // required
	Logger *slog.Logger    // nil for the default

	// Upstream is the socket of another agent, which gets the requests that are not for a hardware key. Without
	// one, added keys are kept in memory.
	Upstream string

	// SSHFolder is the user's ~/.ssh. The server does not read it. If it is set, an ssh whose agent was replaced
	// by hwagent's generated configuration also gets the keys of its original agent.
	SSHFolder string
	// SessionsFile, if not empty, stores which agent each SSH session forwards, so that this survives a restart.
	SessionsFile string

	// KnownHosts are the files in which to look for a host's name.
	KnownHosts []string

	// Control answers ControlExtension, for local clients only. It must not keep
	// request, which is wiped. If nil, the extension is not offered.
	Control func(ctx context.Context, callerPID int, request []byte) ([]byte, error)
}

// A Server is the ssh-agent endpoint of an agent.
type Server struct {
	config   Config
	added    keyring
	lock     passwordLock
	callers  callerTable
	sessions sessionStore
	relaying atomic.Int32 // the number of messages that are waiting for an upstream agent's reply
}

// NewServer returns a server with no added keys.
func NewServer(config Config) *Server {
	config.Logger = cmp.Or(config.Logger, slog.Default())
	return &Server{
		config:   config,
		lock:     passwordLock{semaphore: make(chan struct{}, 1)},
		callers:  callerTable{newestEvicted: peer.Identify(os.Getpid())},
		sessions: sessionStore{path: config.SessionsFile},
	}
}

// Serve accepts connections on l, a Unix socket or named pipe, until ctx ends. It closes l.
func (s *Server) Serve(ctx context.Context, l net.Listener) error {
	var clients sync.WaitGroup
	defer clients.Wait()
	serving, stop := context.WithCancel(ctx)
	defer stop()
	context.AfterFunc(serving, func() { l.Close() })

	recordRefusal := func(p peer.Process, err error) { s.newClient(p, l).refuseWith(err) }
	gate := &peer.Gate{Listener: l, Refused: recordRefusal}
	for {
		conn, err := gate.Admit()
		if ctx.Err() != nil && err != nil {
			return nil
		}
		if err != nil {
			return err
		}
		clients.Go(func() { s.newClient(conn.Peer, l).serve(serving, conn) })
	}
}

func (s *Server) newClient(p peer.Process, l net.Listener) *client {
	return &client{Server: s, address: l.Addr().String(), peer: p, path: newPath(p)}
}

// serve handles the messages of one connection until the client disconnects or ctx ends.
func (c *client) serve(ctx context.Context, conn *peer.Conn) {
	ctx, disconnect := context.WithCancel(ctx)
	defer disconnect()
	context.AfterFunc(ctx, func() { conn.Close() })
	// Drop a connection from this very process, which means that the agent is its own upstream. With socket
	// activation the dialing end sees systemd as its peer, so only the accepting end can detect this.
	if c.config.Upstream != "" && conn.Peer.PID == os.Getpid() {
		return
	}
	defer c.closeUpstream()

	startDeadline := func() { _ = conn.SetReadDeadline(time.Now().Add(stallTimeout)) }
	var framingErr error // set before messages is closed
	messages := make(chan []byte, readAhead)
	go func() {
		defer close(messages)
		defer disconnect()
		for {
			message, err := wire.Read(conn, wire.MaxMessage, startDeadline)
			if errors.Is(err, wire.ErrFraming) && ctx.Err() == nil {
				framingErr = err
			}
			if err != nil {
				return
			}
			_ = conn.SetReadDeadline(time.Time{})
			messages <- message
		}
	}()
	for message := range messages {
		if ctx.Err() == nil {
			reply := failure
			if !conn.OverLimit {
				reply = c.handle(ctx, message)
			}
			_ = conn.SetWriteDeadline(time.Now().Add(stallTimeout))
			if wire.Write(conn, reply) != nil {
				disconnect()
			}
		}
		clear(message)
	}
	if framingErr != nil {
		c.refuse(pivagent.Invalid, framingErr.Error())
	}
}
