//go:build linux

package testbed

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/gravitational/teleport/api/types"
	"github.com/gravitational/teleport/api/utils"

	"hwagent/test/internal/virtualkey"
)

// A node is a server as Teleport's router sees it.
type node struct {
	cluster, name, id string
	port              int
	server            *SSHD
	labels            map[string]string
}

func (n node) GetName() string          { return n.id }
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
		VerifyConnection: t.checkRotation,
	}
	config.ClientCAs.AddCert(t.tlsCA.Leaf)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	t.bed.Check(err)
	t.bed.Cleanup(func() { l.Close() })
	t.Addr = l.Addr().String()
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			go func() { t.serve(tls.Server(withLatency(conn, time.Duration(t.roundTrip.Load())), config)) }()
		}
	}()
}

// SetRoundTrip sets the simulated round trip time of future connections to the proxy.
func (t *Teleport) SetRoundTrip(d time.Duration) { t.roundTrip.Store(int64(d)) }

// checkRotation rejects a client certificate that was issued before the last RotateUserCA.
func (t *Teleport) checkRotation(state tls.ConnectionState) error {
	if len(state.PeerCertificates) > 0 && state.PeerCertificates[0].SerialNumber.Int64() != t.rotations.Load() {
		return errors.New("the certificate is from an earlier user CA")
	}
	return nil
}

// serve answers one request, which is a line of tab-separated words. Anyone may send "no-pin" and "login USER CLUSTER".
// A client with a certificate may also send "ping", "approval CLUSTER", "ls CLUSTER" and "dial CLUSTER HOST PORT".
func (t *Teleport) serve(conn *tls.Conn) {
	defer conn.Close()
	r := bufio.NewReader(conn)
	line, _ := r.ReadString('\n')
	words := strings.Split(strings.TrimSuffix(line, "\n"), "\t")
	verb := words[0]
	client := conn.ConnectionState().PeerCertificates
	switch {
	case verb == "no-pin" && t.slot.PIN == virtualkey.PINNever:
		fmt.Fprintln(conn, "ok")
	case verb == "login" && words[2] != "" && t.hostCAs[words[2]] == nil:
		fmt.Fprintf(conn, "cluster %q is not found\n", words[2])
	case verb == "login":
		t.Logins.Add(1)
		t.LoginAs(words[1], words[2], 0)
		fmt.Fprintln(conn, "ok")
	case len(client) == 0:
		fmt.Fprintln(conn, "access denied")
	case verb == "approval" && t.approval.Load() != nil:
		<-*t.approval.Load()
		t.LoginAs(client[0].Subject.CommonName, words[1], 0)
		fmt.Fprintln(conn, "ok")
	case verb == "ls":
		t.Listings.Add(1)
		fmt.Fprintln(conn, "ok")
		_ = json.NewEncoder(conn).Encode(t.list(words[1]))
	case verb == "dial":
		fmt.Fprintln(&t.Users, client[0].Subject.CommonName)
		t.relay(conn, r, words[1], words[2], words[3])
	default:
		fmt.Fprintln(conn, "ok")
	}
}

// list returns a cluster's nodes in Teleport's own type, as `tsh ls` prints them.
func (t *Teleport) list(cluster string) []types.ServerV2 {
	t.mu.Lock()
	defer t.mu.Unlock()
	servers := []types.ServerV2{}
	for _, n := range t.nodes {
		if n.cluster == cluster {
			servers = append(servers, types.ServerV2{
				Kind: types.KindNode, Metadata: types.Metadata{Name: n.id, Labels: n.labels}, Spec: types.ServerSpecV2{Hostname: n.name},
			})
		}
	}
	return servers
}

func (t *Teleport) relay(client io.Writer, fromClient io.Reader, cluster, host, port string) {
	target, err := t.route(cluster, host, port)
	if err != nil {
		fmt.Fprintln(client, err)
		return
	}
	fmt.Fprintln(client, "ok")
	go func() {
		_, _ = io.Copy(target, fromClient)
		target.Close()
	}()
	_, _ = io.Copy(client, target)
}

// route picks a node with Teleport's own route matcher, and connects to its sshd.
func (t *Teleport) route(cluster, host, port string) (net.Conn, error) {
	router, err := utils.NewSSHRouteMatcherFromConfig(utils.SSHRouteMatcherConfig{Host: host, Port: port, Resolver: noDNS{}})
	if err != nil {
		return nil, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.dials = append(t.dials, cluster+" "+host+":"+port)
	matches := slices.DeleteFunc(slices.Clone(t.nodes), func(n node) bool { return n.cluster != cluster || !router.RouteToServer(n) })
	if i := slices.IndexFunc(matches, func(n node) bool { return n.id == host }); i >= 0 {
		matches = matches[i : i+1] // Teleport prefers an ID to a name.
	}
	if len(matches) == 0 {
		return nil, fmt.Errorf("target host %s is offline or does not exist", host)
	}
	if len(matches) > 1 {
		return nil, errors.New("err-node-is-ambiguous")
	}
	if matches[0].server == nil {
		return nil, errors.New("the agent is offline")
	}
	return net.Dial("tcp", matches[0].server.Addr)
}

// Dials returns the targets that the proxy was asked to reach, one "CLUSTER HOST:PORT" per line.
func (t *Teleport) Dials() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return strings.Join(t.dials, "\n")
}
