package main

import (
	"cmp"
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

// sockets are the agent's two. Trouble on one does not stop the other, unless it
// is a live second agent at a start in the foreground.
type sockets struct {
	ssh, grpc   net.Listener // nil if there is none
	grpcTrouble atomic.Pointer[string]
}

func listen(o *options, files map[string][]byte, logger *slog.Logger) (s *sockets, err error) {
	s = new(sockets)
	if s.ssh, err = activatedSocket(); err != nil {
		return nil, err
	}
	// A service that exits is restarted for ever, and leaves ssh without an agent.
	managed := s.ssh != nil || service.Managed()
	bearable := func(err error) bool {
		_, inUse := errors.AsType[*socket.InUseError](err)
		return managed || !inUse
	}
	if !o.sshOnly {
		s.grpc, err = socket.Listen(socket.Spec{
			Path: filepath.Join(o.agentDir, rpc.SocketName), OwnFolder: true, Files: files,
			Logger: logger, Patient: bearable, Trouble: s.noteTrouble,
		})
		if err != nil {
			return nil, adviseOnGRPC(err)
		}
		if trouble := s.whyNoGRPC(); trouble != "" {
			logger.Warn("tsh is not served", "reason", trouble)
		}
	}
	if s.ssh == nil {
		standard, _ := socket.DefaultAgentPath()
		patient := func(err error) bool { return s.grpc != nil && s.whyNoGRPC() == "" && bearable(err) }
		spec := socket.Spec{Path: o.sshSocket, OwnFolder: o.sshSocket == standard, Logger: logger, Patient: patient}
		s.ssh, err = socket.ListenAgent(spec)
		if err != nil {
			if s.grpc != nil {
				s.grpc.Close()
			}
			return nil, advise(err, "stop it, or choose another path with --ssh-socket", "the setting for that is --ssh-socket")
		}
	}
	return s, nil
}

func (s *sockets) noteTrouble(err error) {
	trouble := ""
	if err != nil {
		trouble = text.Lines(adviseOnGRPC(err).Error())
	}
	s.grpcTrouble.Store(&trouble)
}

// whyNoGRPC is "" while tsh is served, or is not meant to be.
func (s *sockets) whyNoGRPC() string { return *cmp.Or(s.grpcTrouble.Load(), new("")) }

// activatedSocket returns the SSH socket if systemd offers one, else nil.
func activatedSocket() (net.Listener, error) {
	offered, err := activation.Listeners()
	switch {
	case err != nil || len(offered) == 0:
		return nil, err
	case len(offered) == 1 && offered[0] != nil && offered[0].Addr().Network() == "unix":
		return offered[0], nil
	}
	return nil, errors.New("socket activation must pass exactly one Unix stream socket")
}

func adviseOnGRPC(err error) error {
	const ifInUse = "stop it (in Teleport Connect, set hardwareKeyAgent.enabled to false), " +
		"or serve only ssh with --ssh-only"
	otherwise := "to move the folder, set TELEPORT_KEY_AGENT_DIR (before tsh 18.8.3, " + system.TempVariable + ") " +
		"in your shell, and run `hwagent install` again"
	return advise(err, ifInUse, otherwise)
}

func advise(err error, ifInUse, otherwise string) error {
	taken, inUse := errors.AsType[*socket.InUseError](err)
	if !inUse {
		return fmt.Errorf("%w\n%s", err, otherwise)
	}
	if taken.Owner.Is("hwagent") {
		ifInUse = "hwagent is running already: see `hwagent status`; `hwagent uninstall` stops its service\n" +
			"otherwise, " + ifInUse
	}
	return fmt.Errorf("%w\n%s", err, ifInUse)
}
