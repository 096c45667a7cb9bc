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

// agentDir goes by TMPDIR alone if $STANDIN_OLD_TSH is set, as tsh does before 18.8.3.
// Such a tsh also lacks --no-relogin, which came with 16.2.1.
func agentDir() string {
	dir := filepath.Join(os.TempDir(), ".Teleport-PIV")
	if os.Getenv("STANDIN_OLD_TSH") != "" {
		return dir
	}
	return cmp.Or(os.Getenv("TELEPORT_KEY_AGENT_DIR"), dir)
}

// keyService turns to the card, and asks on standard input, if the agent is missing or refuses.
func keyService() hardwarekey.Service {
	card := piv.NewYubiKeyService(nil)
	agent, err := testbed.AgentService(agentDir(), card)
	if err != nil {
		return card
	}
	return agent
}

// askAsUser sends the warm-up and then makes two handshakes, as each dial of the proxy does:
// one with the proxy, and one with the auth server behind it.
func askAsUser(service hardwarekey.Service, request ...string) (io.ReadWriter, error) {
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
	if _, err := ask(config, "ping"); err != nil {
		return nil, inGRPCsWords(err)
	}
	return ask(config, request...)
}

func ask(config *tls.Config, request ...string) (io.ReadWriter, error) {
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
		return nil, cmp.Or(err, error(refusal(answer)))
	}
	return struct {
		io.Reader
		io.Writer
	}{r, conn}, nil
}

// A refusal is an answer of the proxy's other than "ok".
type refusal string

func (r refusal) Error() string { return string(r) }

// inGRPCsWords words a failure to connect to the proxy.
func inGRPCsWords(err error) error {
	if failed, ok := errors.AsType[*net.OpError](err); ok && failed.Op == "dial" {
		return fmt.Errorf(`connection error: desc = "transport: Error while dialing: %w"`, err)
	}
	return err
}

// inTshsWords words a failed dial. A proxy that refuses a certificate hangs up right after its alert,
// and more often than not tsh sees only the broken connection. Here that is two times in three.
func inTshsWords(host string, err error) error {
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
