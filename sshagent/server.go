// Package sshagent serves the ssh-agent protocol: the hardware keys of a
// [pivagent.Agent], and beside them added keys or another agent's.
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
	// stallTimeout is for a client that stops in the middle of a message, or
	// does not take its answer.
	stallTimeout = 10 * time.Second
	readAhead    = 4 // messages, so that we see a client leave while it is being served
)

// ControlExtension is the name of the extension that Config.Control answers.
const ControlExtension = "control-v1@hwagent"

// Config is what a Server is made of.
type Config struct {
	Agent  *pivagent.Agent // required
	Logger *slog.Logger    // nil for the default

	// Upstream is the socket of an agent that gets whatever is not ours. Without
	// one, added keys live in memory.
	Upstream string

	// SSHFolder is the person's ~/.ssh, which is not read. If it is set, an ssh whose agent
	// hwagent's lines have replaced also gets the keys of the agent that it would have used.
	SSHFolder string
	// SessionsFile, if not empty, is where that is noted, so that it outlasts a restart.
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
	lock     lock
	callers  callers
	sessions sessions
	relaying atomic.Int32 // messages on their way to the upstream agent
}

// NewServer returns a server with no added keys.
func NewServer(config Config) *Server {
	config.Logger = cmp.Or(config.Logger, slog.Default())
	return &Server{
		config:   config,
		lock:     lock{turn: make(chan struct{}, 1)},
		callers:  callers{forgotten: peer.Identify(os.Getpid())},
		sessions: sessions{path: config.SessionsFile},
	}
}

// Serve answers on l, a Unix socket or named pipe, until ctx ends. It closes l.
func (s *Server) Serve(ctx context.Context, l net.Listener) error {
	var clients sync.WaitGroup
	defer clients.Wait()
	serving, stop := context.WithCancel(ctx)
	defer stop()
	context.AfterFunc(serving, func() { l.Close() })

	gate := &peer.Gate{Listener: l, Refused: func(p peer.Process, err error) { s.newClient(p, l).refuseWith(err) }}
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

func (c *client) serve(ctx context.Context, conn *peer.Conn) {
	ctx, leave := context.WithCancel(ctx)
	defer leave()
	context.AfterFunc(ctx, func() { conn.Close() })
	// Behind systemd's socket, only this end can tell that we are our own upstream.
	if c.config.Upstream != "" && conn.Peer.PID == os.Getpid() {
		return
	}
	defer c.hangUpUpstream()

	startDeadline := func() { _ = conn.SetReadDeadline(time.Now().Add(stallTimeout)) }
	var garbled error // set before messages is closed
	messages := make(chan []byte, readAhead)
	go func() {
		defer close(messages)
		defer leave()
		for {
			message, err := wire.Read(conn, wire.MaxMessage, startDeadline)
			if errors.Is(err, wire.ErrFraming) && ctx.Err() == nil {
				garbled = err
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
			answer := failure
			if !conn.Surplus {
				answer = c.handle(ctx, message)
			}
			_ = conn.SetWriteDeadline(time.Now().Add(stallTimeout))
			if wire.Write(conn, answer) != nil {
				leave()
			}
		}
		clear(message)
	}
	if garbled != nil {
		c.refuse(pivagent.Invalid, garbled.Error())
	}
}
