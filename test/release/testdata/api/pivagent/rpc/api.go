package rpc

import (
	"context"
	"net"

	"hwagent/pivagent"
)

type Server struct {
	_ []byte
}

func NewServer(agent *pivagent.Agent) (*Server, error)            { panic(0) }
func (s *Server) Serve(ctx context.Context, l net.Listener) error { panic(0) }

const SocketName = "agent.sock"

func (s *Server) Files() map[string][]byte { panic(0) }
