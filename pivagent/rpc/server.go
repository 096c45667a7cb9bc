// Package rpc serves Teleport's HardwareKeyAgentService, for tsh and tctl.
package rpc

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"os"
	"time"

	pb "github.com/gravitational/teleport/api/gen/proto/go/teleport/hardwarekeyagent/v1"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	grpcpeer "google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"hwagent/internal/platform/peer"
	"hwagent/pivagent"
)

const (
	maxMessage = 256 << 10
	// maxStreams applies to each connection. It is above the agent's own limit on pending requests,
	// so that a client reaches that limit first and gets an explanation.
	maxStreams       = 2048
	handshakeTimeout = 10 * time.Second
)

var statusCodes = map[pivagent.Outcome]codes.Code{
	pivagent.Invalid:          codes.InvalidArgument,
	pivagent.NotMarked:        codes.PermissionDenied,
	pivagent.ForwardingDenied: codes.PermissionDenied,
	pivagent.WrongKey:         codes.FailedPrecondition,
	pivagent.NoPrompt:         codes.FailedPrecondition,
	pivagent.PINBlocked:       codes.FailedPrecondition,
	pivagent.FactoryPIN:       codes.FailedPrecondition,
	pivagent.Locked:           codes.FailedPrecondition,
	pivagent.WrongPIN:         codes.Unauthenticated,
	pivagent.NoCard:           codes.NotFound,
	pivagent.CardBusy:         codes.Unavailable,
	pivagent.NoService:        codes.Unavailable,
	pivagent.Declined:         codes.Aborted,
	pivagent.PromptTimeout:    codes.DeadlineExceeded,
	pivagent.MissedTouch:      codes.DeadlineExceeded,
	pivagent.Overloaded:       codes.ResourceExhausted,
	pivagent.ClientLeft:       codes.Canceled,
}

// A Server is the gRPC endpoint of an agent.
type Server struct {
	agent    *pivagent.Agent
	identity tls.Certificate
}

// NewServer makes a server with a new TLS key, which never leaves memory.
func NewServer(agent *pivagent.Agent) (*Server, error) {
	identity, err := newIdentity()
	if err != nil {
		return nil, fmt.Errorf("creating the TLS certificate: %w", err)
	}
	return &Server{agent, identity}, nil
}

// Serve serves requests on l, a Unix socket, until ctx is done. It closes l.
func (s *Server) Serve(ctx context.Context, l net.Listener) error {
	tlsConfig := &tls.Config{Certificates: []tls.Certificate{s.identity}, MinVersion: tls.VersionTLS13}
	server := grpc.NewServer(
		grpc.Creds(credentials.NewTLS(tlsConfig)),
		grpc.MaxRecvMsgSize(maxMessage), grpc.MaxHeaderListSize(16<<10),
		grpc.MaxConcurrentStreams(maxStreams), grpc.ConnectionTimeout(handshakeTimeout),
		// Fixed windows avoid a bandwidth probe for each request, and workers avoid growing a new
		// stack.
		grpc.StaticStreamWindowSize(maxMessage), grpc.StaticConnWindowSize(maxMessage), grpc.NumStreamWorkers(2),
	)
	pb.RegisterHardwareKeyAgentServiceServer(server, &service{agent: s.agent})
	// Stop waits for unfinished handshakes, which a silent client can prolong, so Serve does not
	// wait for Stop.
	served := make(chan error, 1)
	go func() { served <- server.Serve(&peer.Gate{Listener: l, Refused: s.recordRefused}) }()
	select {
	case err := <-served:
		return err
	case <-ctx.Done():
		go server.Stop()
		l.Close()
		return nil
	}
}

// recordRefused records a connection that the listener has refused.
func (s *Server) recordRefused(p peer.Process, err error) {
	s.agent.Record(pivagent.Use{Origin: originOf(p, nil), Started: time.Now(), Err: err})
}

type service struct {
	pb.UnimplementedHardwareKeyAgentServiceServer
	agent *pivagent.Agent
}

func (s *service) Ping(ctx context.Context, _ *pb.PingRequest) (*pb.PingResponse, error) {
	if _, err := callerOf(ctx); err != nil {
		return nil, err
	}
	return &pb.PingResponse{Pid: uint32(os.Getpid())}, nil
}

func (s *service) Sign(ctx context.Context, in *pb.SignRequest) (_ *pb.Signature, err error) {
	p, err := callerOf(ctx)
	if err != nil {
		return nil, err
	}
	use := pivagent.Use{Origin: originOf(p, in), Serial: in.GetKeyRef().GetSerialNumber(), Started: time.Now()}
	defer func() {
		if cause := recover(); cause != nil {
			use.Err = fmt.Errorf("internal error: %v", cause)
			s.agent.Record(use)
			err = toStatus(use.Err)
		}
	}()
	request, err := parseRequest(in)
	if err != nil {
		use.Err = &pivagent.Error{Outcome: pivagent.Invalid, Message: err.Error()}
		s.agent.Record(use)
		return nil, toStatus(use.Err)
	}
	request.Origin = use.Origin
	if isUnattended(p) {
		request.Unattended, request.WaitForCard = true, false
	}
	signature, err := s.agent.Sign(ctx, request)
	if err != nil {
		return nil, toStatus(err)
	}
	return &pb.Signature{Signature: signature}, nil
}

// callerOf returns the process that sent a request. It fails if the connection is over the limit.
func callerOf(ctx context.Context) (peer.Process, error) {
	if p, ok := grpcpeer.FromContext(ctx); ok {
		if c, ok := p.Addr.(*peer.Conn); ok && !c.OverLimit {
			return c.Peer, nil
		}
	}
	return peer.Process{}, toStatus(peer.ErrTooMany)
}

func toStatus(err error) error {
	code, ok := statusCodes[pivagent.OutcomeOf(err)]
	if !ok {
		code = codes.Internal
	}
	return status.Error(code, err.Error())
}
