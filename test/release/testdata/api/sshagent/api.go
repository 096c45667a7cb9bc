package sshagent

import (
	"context"
	"log/slog"
	"net"

	"hwagent/pivagent"
)

const ControlExtension = "control-v1@hwagent"

type Config struct {
	Agent      *pivagent.Agent
	Logger     *slog.Logger
	Upstream   string
	SSHFolder  string
	KnownHosts []string
	Control    func(ctx context.Context, callerPID int, request []byte) ([]byte, error)
}
type Server struct {
	_ []byte
}

func NewServer(config Config) *Server                             { panic(0) }
func (s *Server) Serve(ctx context.Context, l net.Listener) error { panic(0) }
func (s *Server) AddedKeys() []AddedKeyStatus                     { panic(0) }

type AddedKeyStatus struct {
	Type, Fingerprint, Comment string
	Confirm                    bool
	SecondsLeft                int64
}
