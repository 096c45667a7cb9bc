package serve

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"sync/atomic"

	"github.com/coreos/go-systemd/v22/activation"

	"hwagent/internal/platform/socket"
	"hwagent/internal/platform/system"
	"hwagent/internal/service"
	"hwagent/internal/text"
	"hwagent/pivagent/rpc"
)

// sockets holds the agent's two listeners.
type sockets struct {
	ssh  net.Listener
	grpc net.Listener // It is nil with --ssh-only.

	lastGRPCError atomic.Pointer[string]
}

// listen opens the socket for tsh, with grpcFiles next to it, and then the socket for ssh.
//
// An error on one socket does not stop the other: the agent starts anyway, and takes the failed
// socket as soon as it can. listen fails if neither socket can be served, or if the agent was started
// in the foreground and another live agent has one of them.
func listen(config Config, grpcFiles map[string][]byte, logger *slog.Logger) (*sockets, error) {
	activated, err := activatedSocket()
	if err != nil {
		return nil, err
	}
	s := &sockets{ssh: activated}

	// A service that exits would be restarted forever, and would leave ssh without an agent.
	isService := activated != nil || service.Managed()
	isTolerable := func(err error) bool {
		_, inUse := errors.AsType[*socket.InUseError](err)
		return isService || !inUse
	}
	if !config.SSHOnly {
		s.grpc, err = socket.Listen(socket.Spec{
			Path:        filepath.Join(config.AgentDir, rpc.SocketName),
			OwnFolder:   true,
			Files:       grpcFiles,
			Logger:      logger,
			Retryable:   isTolerable,
			ReportError: s.setGRPCError,
		})
		if err != nil {
			return nil, withGRPCAdvice(err)
		}
		if reason := s.grpcError(); reason != "" {
			logger.Warn("the agent is not available to tsh", "reason", reason)
		}
	}
	if activated != nil {
		return s, nil
	}

	defaultPath, _ := socket.DefaultAgentPath()
	s.ssh, err = socket.ListenAgent(socket.Spec{
		Path:      config.SSHSocket,
		OwnFolder: config.SSHSocket == defaultPath,
		Logger:    logger,
		Retryable: func(err error) bool {
			servesTsh := s.grpc != nil && s.grpcError() == ""
			return servesTsh && isTolerable(err)
		},
	})
	if err != nil {
		if s.grpc != nil {
			s.grpc.Close()
		}
		const ifInUse = "stop it, or choose another path with --ssh-socket"
		return nil, withAdvice(err, ifInUse, "to use another path, give --ssh-socket")
	}
	return s, nil
}

// setGRPCError records why tsh is not served, for the status. A nil error clears that.
func (s *sockets) setGRPCError(err error) {
	message := ""
	if err != nil {
		message = text.Lines(withGRPCAdvice(err).Error())
	}
	s.lastGRPCError.Store(&message)
}

// grpcError returns why tsh is not served, and the fix. It returns "" while tsh is served, and with --ssh-only.
func (s *sockets) grpcError() string {
	if message := s.lastGRPCError.Load(); message != nil {
		return *message
	}
	return ""
}

// activatedSocket returns the SSH socket that systemd has passed to this process, or nil if there is none.
func activatedSocket() (net.Listener, error) {
	listeners, err := activation.Listeners()
	switch {
	case err != nil || len(listeners) == 0:
		return nil, err
	case len(listeners) == 1 && listeners[0] != nil && listeners[0].Addr().Network() == "unix":
		return listeners[0], nil
	}
	return nil, errors.New("socket activation must pass exactly one Unix stream socket")
}

// withGRPCAdvice adds the fix to an error on tsh's socket.
func withGRPCAdvice(err error) error {
	const ifInUse = "stop it (in Teleport Connect, set hardwareKeyAgent.enabled to false), " +
		"or serve only ssh with --ssh-only"
	otherwise := "to move the folder, set TELEPORT_KEY_AGENT_DIR (before tsh 18.8.3, " + system.TempVariable + ") " +
		"in your shell, and run `hwagent install` again"
	return withAdvice(err, ifInUse, otherwise)
}

// withAdvice adds a line with the fix to a socket error: ifInUse if another process has the socket, and
// otherwise for any other error.
func withAdvice(err error, ifInUse, otherwise string) error {
	inUseErr, inUse := errors.AsType[*socket.InUseError](err)
	if !inUse {
		return fmt.Errorf("%w\n%s", err, otherwise)
	}
	if inUseErr.Owner.Is("hwagent") {
		ifInUse = "hwagent is already running: see `hwagent status`; `hwagent uninstall` stops its service\n" +
			"otherwise, " + ifInUse
	}
	return fmt.Errorf("%w\n%s", err, ifInUse)
}
