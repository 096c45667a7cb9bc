//go:build linux

// Command teleport-agent serves Teleport's own hardware key agent from its api
// module, for the benchmark. Usage: teleport-agent DIR PIN. Build it with -tags piv.
package main

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"log"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/gravitational/teleport/api/utils/keys/hardwarekey"
	"github.com/gravitational/teleport/api/utils/keys/hardwarekeyagent"
	"github.com/gravitational/teleport/api/utils/keys/piv"
	"google.golang.org/grpc/credentials"

	"hwagent/test/internal/virtualkey"
)

// fixedPINPrompt answers every PIN prompt with the same PIN.
type fixedPINPrompt struct {
	hardwarekey.Prompt
	pin string
}

func (p fixedPINPrompt) AskPIN(context.Context, hardwarekey.PINPromptRequirement, hardwarekey.ContextualKeyInfo) (string, error) {
	return p.pin, nil
}

func main() { log.Fatal(serve(os.Args[1], os.Args[2])) }

func serve(dir, pin string) error {
	key := virtualkey.NewSigner(virtualkey.P256)
	template := &x509.Certificate{DNSNames: []string{"localhost"}, NotAfter: time.Now().Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err = errors.Join(err, os.MkdirAll(dir, 0o700)); err != nil {
		return err
	}
	if err := os.WriteFile(filepath.Join(dir, "cert.pem"), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600); err != nil {
		return err
	}
	// Every key is reported as belonging to a login. That is the agent's fast path, on which it does not
	// read the marker certificate.
	known := func(*hardwarekey.PrivateKeyRef, hardwarekey.ContextualKeyInfo) (bool, error) { return true, nil }
	creds := credentials.NewServerTLSFromCert(&tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key})
	server, err := hardwarekeyagent.NewServer(piv.NewYubiKeyService(fixedPINPrompt{pin: pin}), creds, known)
	if err != nil {
		return err
	}
	l, err := net.Listen("unix", filepath.Join(dir, "agent.sock"))
	if err != nil {
		return err
	}
	return server.Serve(l)
}
