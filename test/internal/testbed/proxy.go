//go:build linux

package testbed

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/gravitational/teleport/api/utils"

	"hwagent/test/internal/virtualkey"
)

// A node is a server as Teleport's router sees it.
type node struct {
	cluster, name string
	port          int
	server        *SSHD
}

func (n node) GetName() string          { return n.server.Addr }
func (n node) GetHostname() string      { return n.name }
func (n node) GetAddr() string          { return fmt.Sprint("127.0.0.1:", n.port) }
func (n node) GetUseTunnel() bool       { return false }
func (n node) GetPublicAddrs() []string { return nil }

type noDNS struct{}

func (noDNS) LookupHost(context.Context, string) ([]string, error) { return nil, nil }

func (t *Teleport) listen() {
	key := virtualkey.NewSigner(virtualkey.P256)
	cert := t.issue(&x509.Certificate{DNSNames: []string{t.login.Proxy}}, key.Public(), 24*time.Hour)
	config := &tls.Config{
		Certificates: []tls.Certificate{{Certificate: [][]byte{cert.Raw}, PrivateKey: key}},
		ClientAuth:   tls.VerifyClientCertIfGiven, ClientCAs: x509.NewCertPool(),
	}
	config.ClientCAs.AddCert(t.tlsCA.Leaf)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	t.bed.Check(err)
	t.bed.Cleanup(func() { l.Close() })
	t.Addr = l.Addr().String()
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			go func() { t.serve(tls.Server(farAway(conn, time.Duration(t.roundTrip.Load())), config)) }()
		}
	}()
}

// SetRoundTrip puts the proxy that far away, for the connections to come.
func (t *Teleport) SetRoundTrip(d time.Duration) { t.roundTrip.Store(int64(d)) }

// serve answers one line: "no-pin" and "login USER" from anyone, and "ping" or
// "dial CLUSTER HOST PORT" from a client with a certificate.
func (t *Teleport) serve(conn *tls.Conn) {
	defer conn.Close()
	r := bufio.NewReader(conn)
	line, _ := r.ReadString('\n')
	user, isLogin := strings.CutPrefix(strings.TrimSuffix(line, "\n"), "login ")
	switch words := strings.Fields(line); {
	case line == "no-pin\n" && t.slot.PIN == virtualkey.PINNever:
		fmt.Fprintln(conn, "ok")
	case isLogin:
		t.Logins.Add(1)
		t.LoginAs(user, "", 0)
		fmt.Fprintln(conn, "ok")
	case len(conn.ConnectionState().VerifiedChains) == 0:
		fmt.Fprintln(conn, "access denied")
	case len(words) == 4:
		fmt.Fprintln(&t.Users, conn.ConnectionState().PeerCertificates[0].Subject.CommonName)
		target, err := t.route(words[1], words[2], words[3])
		if err != nil {
			fmt.Fprintln(conn, err)
			return
		}
		fmt.Fprintln(conn, "ok")
		go func() {
			_, _ = io.Copy(target, r)
			target.Close()
		}()
		_, _ = io.Copy(conn, target)
	default:
		fmt.Fprintln(conn, "ok")
	}
}

func (t *Teleport) route(cluster, host, port string) (net.Conn, error) {
	router, err := utils.NewSSHRouteMatcherFromConfig(utils.SSHRouteMatcherConfig{Host: host, Port: port, Resolver: noDNS{}})
	if err != nil {
		return nil, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.dials = append(t.dials, cluster+" "+host+":"+port)
	matches := slices.DeleteFunc(slices.Clone(t.nodes), func(n node) bool { return n.cluster != cluster || !router.RouteToServer(n) })
	if len(matches) != 1 {
		return nil, fmt.Errorf("%d nodes match %s:%s", len(matches), host, port)
	}
	return net.Dial("tcp", matches[0].server.Addr)
}

// Dials returns what the proxy was asked to reach, as "CLUSTER HOST:PORT", a line each.
func (t *Teleport) Dials() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return strings.Join(t.dials, "\n")
}
