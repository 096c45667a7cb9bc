//go:build linux

package main

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"

	"github.com/gravitational/teleport/api/profile"
	"github.com/gravitational/teleport/api/utils/keys"
	"github.com/gravitational/teleport/api/utils/keys/hardwarekey"
	"github.com/gravitational/teleport/api/utils/keys/piv"

	"hwagent/test/internal/testbed"
)

// agentDir returns the folder of the agent's socket. If $STANDIN_OLD_TSH is set, it depends only on
// TMPDIR, as in tsh before 18.8.3. That variable also removes --no-relogin, which was added in 16.2.1.
func agentDir() string {
	dir := filepath.Join(os.TempDir(), ".Teleport-PIV")
	if os.Getenv("STANDIN_OLD_TSH") != "" {
		return dir
	}
	return cmp.Or(os.Getenv("TELEPORT_KEY_AGENT_DIR"), dir)
}

// keyService returns a service that signs through the agent. If the agent is missing or refuses, the
// service uses the card directly, and asks for the PIN on standard input.
func keyService() hardwarekey.Service {
	card := piv.NewYubiKeyService(nil)
	agent, err := testbed.AgentService(agentDir(), card)
	if err != nil {
		return card
	}
	return agent
}

// requestAsUser sends a request with the user's certificate. Like each dial of the proxy in tsh, it sends
// the warm-up and then makes two handshakes: one with the proxy, and one with the auth server behind it.
func requestAsUser(service hardwarekey.Service, request ...string) (io.ReadWriter, error) {
	p, err := profile.FromDir(home, *proxy)
	if err != nil {
		return nil, err
	}
	p.Username = *user
	keyPEM, keyErr := os.ReadFile(p.UserTLSKeyPath())
	certPEM, certErr := p.TLSCert()
	caPEM, caErr := os.ReadFile(p.TLSCAPathCluster(p.SiteName))
	if err := errors.Join(keyErr, certErr, caErr); err != nil {
		return nil, err
	}
	info := hardwarekey.ContextualKeyInfo{ProxyHost: *proxy, Username: *user, ClusterName: p.SiteName}
	key, err := keys.ParsePrivateKey(keyPEM, keys.WithHardwareKeyService(service), keys.WithContextualKeyInfo(info))
	if err != nil {
		return nil, err
	}
	cert, err := key.TLSCertificate(certPEM)
	if err != nil {
		return nil, err
	}
	if err := key.WarmupHardwareKey(context.Background()); err != nil {
		return nil, err
	}
	config := &tls.Config{ServerName: *proxy, RootCAs: x509.NewCertPool(), Certificates: []tls.Certificate{cert}}
	config.RootCAs.AppendCertsFromPEM(caPEM)
	if _, err := sendRequest(config, "ping"); err != nil {
		return nil, asGRPCError(err)
	}
	return sendRequest(config, request...)
}

func sendRequest(config *tls.Config, request ...string) (io.ReadWriter, error) {
	address, err := os.ReadFile(testbed.AddressFile(os.Getenv("HOME"), *proxy))
	if err != nil {
		return nil, err
	}
	conn, err := tls.Dial("tcp", string(address), config)
	if err != nil {
		return nil, err
	}
	fmt.Fprintln(conn, strings.Join(request, "\t"))
	r := bufio.NewReader(conn)
	if answer, err := r.ReadString('\n'); answer != "ok\n" {
		return nil, cmp.Or(err, error(proxyError(answer)))
	}
	return struct {
		io.Reader
		io.Writer
	}{r, conn}, nil
}

// A proxyError is any response from the proxy other than "ok".
type proxyError string

func (r proxyError) Error() string { return string(r) }

// asGRPCError gives a failure to connect to the proxy the text that gRPC would.
func asGRPCError(err error) error {
	if failed, ok := errors.AsType[*net.OpError](err); ok && failed.Op == "dial" {
		return fmt.Errorf(`connection error: desc = "transport: Error while dialing: %w"`, err)
	}
	return err
}

// asTshError gives a failed dial the text that tsh would. A proxy that refuses a certificate disconnects
// right after its TLS alert, so tsh usually sees only the broken connection. Here that happens two times
// in three.
func asTshError(host string, err error) error {
	if !strings.Contains(err.Error(), "remote error: tls") {
		return err
	}
	counter := filepath.Join(os.Getenv("HOME"), fmt.Sprint(".refusals-", os.Getppid()))
	before, _ := os.ReadFile(counter)
	_ = os.WriteFile(counter, append(before, '.'), 0o600)
	cause := []string{
		"write tcp 127.0.0.1:50000->127.0.0.1:443: write: broken pipe",
		"read tcp 127.0.0.1:50000->127.0.0.1:443: read: connection reset by peer",
		`connection error: desc = "error reading server preface: remote error: tls: unknown certificate authority"`,
	}[len(before)%3]
	return fmt.Errorf("failed connecting to host %s: opening proxy stream\n\trpc error: code = Unavailable desc = %s", host, cause)
}
