//go:build linux

// Command tsh stands in for `tsh login` and `tsh proxy ssh`. Teleport's api module
// reads the profile and the key, and signs through the agent. The words that it
// then exchanges with the proxy, a testbed.Teleport, are our own.
package main

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/gravitational/teleport/api/profile"
	"github.com/gravitational/teleport/api/utils/keys"
	"github.com/gravitational/teleport/api/utils/keys/hardwarekey"

	"hwagent/internal/command/direct"
	"hwagent/internal/yubikey"
	"hwagent/test/internal/testbed"
)

var (
	proxy   = flag.String("proxy", testbed.Proxy, "")
	cluster = flag.String("cluster", "", "")
	user    = flag.String("user", testbed.User, "")

	home = cmp.Or(os.Getenv("TELEPORT_HOME"), filepath.Join(os.Getenv("HOME"), ".tsh"))
)

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "ERROR:", err)
		os.Exit(1)
	}
}

func run(args []string) error {
	command, rest := login, args[min(1, len(args)):]
	switch words := strings.Join(args, " ") + " "; {
	case strings.HasPrefix(words, "proxy ssh "):
		command, rest = proxySSH, args[2:]
	case strings.HasPrefix(words, "ssh "): // only as far as the handshake
		command, rest = ping, nil
	case !strings.HasPrefix(words, "login "):
		return errors.New("this stand-in knows only `login`, `ssh` and `proxy ssh`")
	}
	if err := flag.CommandLine.Parse(rest); err != nil {
		return err
	}
	*proxy, _, _ = strings.Cut(*proxy, ":")
	return command()
}

// login gives the PIN to the card itself and leaves it unlocked, as tsh does.
// What follows goes through the agent.
func login() error {
	c, err := direct.Find(context.Background(), 0)
	if err != nil {
		return err
	}
	fmt.Fprintln(os.Stderr, "Enter your YubiKey PIV PIN:")
	if err := c.Use(context.Background(), func(y *yubikey.YubiKey) error { return y.Verify([]byte(testbed.PIN)) }); err != nil {
		return err
	}
	if _, err := ask(&tls.Config{InsecureSkipVerify: true}, "login"); err != nil { // there is no CA to go by yet
		return err
	}
	return ping()
}

func ping() error {
	_, err := askAsUser("ping")
	return err
}

func proxySSH() error {
	p, err := profile.FromDir(home, *proxy)
	if err != nil {
		return err
	}
	if expiry, ok := p.Expiry(); !ok || time.Now().After(expiry) {
		if err := login(); err != nil {
			return err
		}
	}
	host, port, err := net.SplitHostPort(flag.Arg(0)[strings.LastIndexByte(flag.Arg(0), '@')+1:])
	if err != nil {
		return err
	}
	node, err := askAsUser("dial " + *cluster + " " + strings.TrimSuffix(host, "."+*cluster) + " " + port)
	if err != nil {
		return err
	}
	go func() {
		_, _ = io.Copy(node, os.Stdin)
		os.Exit(0)
	}()
	_, err = io.Copy(os.Stdout, node)
	return err
}

// askAsUser sends the warm-up and then makes the handshake, as each dial of the proxy does.
func askAsUser(request string) (io.ReadWriter, error) {
	p, err := profile.FromDir(home, *proxy)
	if err != nil {
		return nil, err
	}
	p.Username = *user
	keyPEM, keyErr := os.ReadFile(p.UserTLSKeyPath())
	certPEM, certErr := p.TLSCert()
	caPEM, caErr := os.ReadFile(p.TLSCAPathCluster(p.SiteName))
	service, err := testbed.AgentService(cmp.Or(os.Getenv("TELEPORT_KEY_AGENT_DIR"), filepath.Join(os.TempDir(), ".Teleport-PIV")))
	if err := errors.Join(keyErr, certErr, caErr, err); err != nil {
		return nil, err
	}
	key, err := keys.ParsePrivateKey(keyPEM, keys.WithHardwareKeyService(service),
		keys.WithContextualKeyInfo(hardwarekey.ContextualKeyInfo{ProxyHost: *proxy, Username: *user, ClusterName: p.SiteName}))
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
	return ask(config, request)
}

func ask(config *tls.Config, request string) (io.ReadWriter, error) {
	address, err := os.ReadFile(testbed.AddressFile(os.Getenv("HOME"), *proxy))
	if err != nil {
		return nil, err
	}
	conn, err := tls.Dial("tcp", string(address), config)
	if err != nil {
		return nil, err
	}
	fmt.Fprintln(conn, request)
	r := bufio.NewReader(conn)
	if answer, err := r.ReadString('\n'); answer != "ok\n" {
		return nil, cmp.Or(err, errors.New(answer))
	}
	return struct {
		io.Reader
		io.Writer
	}{r, conn}, nil
}
