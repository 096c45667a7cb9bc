//go:build linux

package e2e

import (
	"cmp"
	"crypto"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"fmt"
	"io"
	"math/big"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// An agentSigner adapts a key in an ssh-agent to crypto.MessageSigner, to use it for protocols other than SSH.
type agentSigner struct {
	client agent.ExtendedAgent
	key    testbed.Slot
}

func (s agentSigner) Public() crypto.PublicKey { return s.key.Public() }

func (agentSigner) Sign(io.Reader, []byte, crypto.SignerOpts) ([]byte, error) {
	return nil, errors.New("an ssh-agent signs only whole messages")
}

func (s agentSigner) SignMessage(_ io.Reader, message []byte, _ crypto.SignerOpts) ([]byte, error) {
	signature, err := s.client.SignWithFlags(s.key.SSH(), message, agent.SignatureFlagRsaSha256)
	if err != nil {
		return nil, err
	}
	var pair struct{ R, S *big.Int }
	if strings.HasPrefix(signature.Format, "ecdsa") && ssh.Unmarshal(signature.Blob, &pair) == nil {
		return asn1.Marshal(pair)
	}
	return signature.Blob, nil
}

// handshake connects to the cluster's proxy with a client certificate, and returns nil if the proxy accepts it.
func handshake(cluster *testbed.Teleport, version uint16, key crypto.Signer, scheme tls.SignatureScheme) error {
	conn, err := tls.Dial("tcp", cluster.Addr, &tls.Config{InsecureSkipVerify: true, MaxVersion: version, Certificates: []tls.Certificate{{
		Certificate: [][]byte{cluster.UserCertificate(time.Hour).Raw}, PrivateKey: key, SupportedSignatureAlgorithms: []tls.SignatureScheme{scheme},
	}}})
	if err != nil {
		return err
	}
	defer conn.Close()
	fmt.Fprintln(conn, "ping")
	if answer, err := io.ReadAll(conn); string(answer) != "ok\n" {
		return cmp.Or(err, errors.New(string(answer)))
	}
	return nil
}

func TestSSHSocketRefusesOtherProtocols(t *testing.T) {
	for algorithm, scheme := range map[byte]tls.SignatureScheme{
		virtualkey.P256: tls.ECDSAWithP256AndSHA256, virtualkey.P384: tls.ECDSAWithP384AndSHA384,
		virtualkey.Ed25519: tls.Ed25519, virtualkey.RSA2048: tls.PKCS1WithSHA256,
	} {
		t.Run(scheme.String(), func(t *testing.T) {
			w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{Signer: virtualkey.NewSigner(algorithm)}).serve()
			cluster := w.StartTeleport(w.key, testbed.Login{})
			versions := []uint16{tls.VersionTLS12, tls.VersionTLS13}
			if algorithm == virtualkey.RSA2048 {
				versions = versions[:1] // TLS 1.3 requires RSA-PSS, which no ssh-agent supports.
			}
			// The control is OpenSSH's agent with the same key, which has no such guard.
			w.OpenSSHAgent(w.Path("openssh.sock"))
			unguarded := agentSigner{newClient(w.Dial(w.Path("openssh.sock"))), w.key}
			guarded := agentSigner{w.SSH(), w.key}
			w.Check(unguarded.client.Add(agent.AddedKey{PrivateKey: w.key.Signer}))
			attempts := []func(agentSigner) error{
				func(s agentSigner) error {
					_, err := x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{}, s)
					return err
				},
				func(s agentSigner) error {
					_, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, s.Public(), s)
					return err
				},
				func(s agentSigner) error {
					_, err := s.SignMessage(nil, []byte("eyJhbGciOiJFUzI1NiJ9.eyJzdWIiOiJhbGljZSJ9"), nil)
					return err
				},
			}
			for _, version := range versions {
				attempts = append(attempts, func(s agentSigner) error { return handshake(cluster, version, s, scheme) })
			}
			for _, attempt := range attempts {
				w.Check(attempt(unguarded))
				w.fails(attempt(guarded))
			}
			w.awaitLog("forwarded=false outcome=not-ssh", len(attempts))
			w.Has(w.agent.Output.String(), "level=WARN msg=refused", "Refused a non-SSH signature", `for="signature for TLS 1.2"`)
			w.prompts(0)

			for _, version := range versions {
				if algorithm != virtualkey.P384 { // Teleport's protocol has no SHA-384.
					w.Check(handshake(cluster, version, w.Tsh(w.key, ttl), scheme))
				}
			}
			w.Check(w.signSSH(w.login.Certificate))
			w.fails(attempts[len(attempts)-1](guarded))
		})
	}
}
