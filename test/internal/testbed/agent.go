//go:build linux

package testbed

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	pb "github.com/gravitational/teleport/api/gen/proto/go/teleport/hardwarekeyagent/v1"
	"github.com/gravitational/teleport/api/utils/keys/hardwarekey"
	"github.com/gravitational/teleport/api/utils/keys/hardwarekeyagent"
	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/protobuf/types/known/durationpb"

	"hwagent/test/internal/virtualkey"
)

// Serve starts the agent with the simulated user's pinentry, and waits until it is ready.
func (b *Bed) Serve(args ...string) *Process {
	b.Helper()
	return b.ServeCommand(b.Command("hwagent", append([]string{"serve", "--pinentry", b.Path("bin/pinentry")}, args...)...))
}

// ServeCommand starts the agent with cmd, and waits until it is ready. When the test ends, it fails the test if the
// agent's log shows a data race, a panic, an internal error or the PIN.
func (b *Bed) ServeCommand(cmd *exec.Cmd) *Process {
	b.Helper()
	p := b.Start(cmd)
	b.Cleanup(func() {
		log := p.Output.String()
		if b.Failed() {
			b.Log("the agent's log ends with:\n" + log[max(0, len(log)-6000):])
			return
		}
		for _, forbidden := range []string{"DATA RACE", "panic: ", "internal error", PIN} {
			if i := strings.Index(log, forbidden); i >= 0 {
				b.Fatal("the agent's log contains " + log[i:min(len(log), i+6000)])
			}
		}
	})
	p.Await("msg=ready")
	return p
}

// Dial connects to a Unix socket. The connection is closed when the test ends.
func (b *Bed) Dial(path string) net.Conn {
	b.Helper()
	conn, err := net.Dial("unix", path)
	b.Check(err)
	b.Cleanup(func() { conn.Close() })
	return conn
}

// SSH returns a new client of the SSH socket.
func (b *Bed) SSH() agent.ExtendedAgent { return agent.NewClient(b.Dial(b.SSHSocket)) }

// SignSSH asks an agent to sign random data, and verifies the signature.
func SignSSH(client agent.ExtendedAgent, key ssh.PublicKey) error {
	data := []byte(rand.Text())
	signature, err := client.Sign(key, data)
	if err != nil {
		return err
	}
	if key.Verify(data, signature) != nil {
		return ErrWrongSignature
	}
	return nil
}

// ErrWrongSignature means that an agent answered with a signature that does not verify.
var ErrWrongSignature = errors.New("the signature does not verify")

func (b *Bed) credentials() credentials.TransportCredentials {
	b.Helper()
	creds, err := credentials.NewClientTLSFromFile(filepath.Join(b.AgentDir, "cert.pem"), "localhost")
	b.Check(err)
	return creds
}

// A GRPC is a client of the socket that tsh uses. Unlike Teleport's own client, it exposes the gRPC status codes.
type GRPC struct {
	pb.HardwareKeyAgentServiceClient
	io.Closer
}

// GRPC returns a new client of the agent's gRPC socket.
func (b *Bed) GRPC() GRPC { return b.GRPCAt(filepath.Join(b.AgentDir, "agent.sock")) }

// GRPCAt returns a new client that reaches the agent's gRPC socket through path, such as the far end of a tunnel.
func (b *Bed) GRPCAt(path string) GRPC {
	b.Helper()
	conn, err := grpc.NewClient("unix://"+path, grpc.WithTransportCredentials(b.credentials()))
	b.Check(err)
	b.Cleanup(func() { conn.Close() })
	return GRPC{pb.NewHardwareKeyAgentServiceClient(conn), conn}
}

// Request returns a request like tsh's, for a random SHA-256 digest.
func (s Slot) Request(ttl time.Duration) *pb.SignRequest {
	slot, err := hardwarekey.PIVSlotKeyToProto(hardwarekey.PIVSlotKey(s.ID))
	der, derErr := x509.MarshalPKIXPublicKey(s.Public())
	if err != nil || derErr != nil {
		panic(errors.Join(err, derErr))
	}
	digest := sha256.Sum256([]byte(rand.Text()))
	return &pb.SignRequest{
		Digest: digest[:], Hash: pb.Hash_HASH_SHA256, Command: "tsh ssh node1",
		KeyRef: &pb.KeyRef{SerialNumber: s.Card.Serial, SlotKey: slot, PublicKeyDer: der},
		KeyInfo: &pb.KeyInfo{
			PinRequired: s.PIN != virtualkey.PINNever, TouchRequired: s.Touch != virtualkey.TouchNever,
			ProxyHost: Proxy, Username: UserName, ClusterName: Cluster, PinCacheTtl: durationpb.New(ttl),
		},
	}
}

// SignWith asks the agent to sign with an ECDSA key, and verifies the signature.
func (g GRPC) SignWith(ctx context.Context, s Slot, ttl time.Duration) error {
	request := s.Request(ttl)
	response, err := g.Sign(ctx, request)
	if err != nil {
		return err
	}
	if public, ok := s.Public().(*ecdsa.PublicKey); !ok || !ecdsa.VerifyASN1(public, request.GetDigest(), response.GetSignature()) {
		return ErrWrongSignature
	}
	return nil
}

// Tsh returns the signer that tsh would use, from Teleport's own client library.
func (b *Bed) Tsh(s Slot, ttl time.Duration) *hardwarekey.Signer {
	b.Helper()
	service, err := AgentService(b.AgentDir, nil)
	b.Check(err)
	return hardwarekey.NewSigner(service, s.Ref(ttl),
		hardwarekey.ContextualKeyInfo{ProxyHost: Proxy, Username: UserName, ClusterName: Cluster})
}

// AgentService returns Teleport's client of the agent in dir. After an error, the client falls back to card, as tsh
// does. If card is nil, the fallback fails.
func AgentService(dir string, card hardwarekey.Service) (hardwarekey.Service, error) {
	if card == nil {
		card = noFallback{}
	}
	creds, err := credentials.NewClientTLSFromFile(filepath.Join(dir, "cert.pem"), "localhost")
	if err != nil {
		return nil, err
	}
	client, err := hardwarekeyagent.NewClient(filepath.Join(dir, "agent.sock"), creds)
	return hardwarekeyagent.NewService(client, card), err
}

// noFallback is a card service that never signs.
type noFallback struct{ hardwarekey.Service }

func (noFallback) Sign(context.Context, *hardwarekey.PrivateKeyRef, hardwarekey.ContextualKeyInfo, io.Reader, []byte, crypto.SignerOpts) ([]byte, error) {
	return nil, errors.New("the agent refused, and tsh would use the card itself")
}
