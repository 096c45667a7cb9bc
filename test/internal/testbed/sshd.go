//go:build linux

package testbed

import (
	"context"
	"crypto/rand"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/crypto/ssh"

	"hwagent/test/internal/virtualkey"
)

// An SSHD is an OpenSSH server on loopback that trusts the cluster's user CA.
type SSHD struct {
	Addr    string
	HostKey ssh.PublicKey
	Log     Buffer
	// Config is the path of an ssh configuration file that has only the host Name.
	Config, Name string
	Authorized   string // the path of its authorized_keys
	Certificate  string // the path of a node's host certificate, which sshd reads for each connection
}

// StartSSHD starts a server, which is called name in its ssh configuration and in known_hosts.
func (b *Bed) StartSSHD(name string) *SSHD {
	b.Helper()
	return b.startSSHD(name, name, b.authority, nil)
}

// startSSHD starts a server whose files are in the folder dir. If hostCA is not nil, the server gets a host certificate
// for principals, and is not added to the user's known_hosts.
func (b *Bed) startSSHD(name, dir string, userCA, hostCA ssh.Signer, principals ...string) *SSHD {
	b.Helper()
	program := b.Tool("sshd")
	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	b.Check(err)
	b.Cleanup(func() { l.Close() })
	s := &SSHD{Addr: l.Addr().String(), Name: name, Config: b.Path(dir + "/ssh_config"), Authorized: b.Path(dir + "/authorized_keys")}

	hostKey := virtualkey.NewSigner(virtualkey.Ed25519)
	block, err := ssh.MarshalPrivateKey(hostKey, "")
	b.Check(err)
	s.HostKey, err = ssh.NewPublicKey(hostKey.Public())
	b.Check(err)
	b.Write(b.Path(dir+"/host_key"), pem.EncodeToMemory(block))
	b.Write(b.Path(dir+"/ca.pub"), ssh.MarshalAuthorizedKey(userCA.PublicKey()))
	knownHosts := b.Path("home/.ssh/known_hosts")
	if hostCA == nil {
		known, _ := os.ReadFile(knownHosts)
		b.Write(knownHosts, fmt.Appendf(known, "%s %s", name, ssh.MarshalAuthorizedKey(s.HostKey)))
	} else {
		knownHosts = b.Path("home/.tsh/known_hosts")
	}

	_, port, _ := net.SplitHostPort(s.Addr)
	b.Write(s.Config, fmt.Appendf(nil, "Host %s\n HostName 127.0.0.1\n Port %s\n HostKeyAlias %[1]s\n UserKnownHostsFile %[3]s\n"+
		" GlobalKnownHostsFile /dev/null\n IdentityFile %[4]s\n BatchMode yes\n KexAlgorithms curve25519-sha256\n", name, port, knownHosts, b.Path("none")))
	config := fmt.Sprintf("HostKey %s\nTrustedUserCAKeys %s\nAuthorizedKeysFile %s\nStrictModes no\nPasswordAuthentication no\n"+
		"KbdInteractiveAuthentication no\nPermitUserRC no\nSubsystem sftp internal-sftp\nLogLevel VERBOSE\nSetEnv HOME=%s \"PATH=%s\" \"LD_LIBRARY_PATH=%s\"\n",
		b.Path(dir+"/host_key"), b.Path(dir+"/ca.pub"), s.Authorized, b.Path("home"), os.Getenv("PATH"), os.Getenv("LD_LIBRARY_PATH"))
	if hostCA != nil {
		cert := &ssh.Certificate{Key: s.HostKey, CertType: ssh.HostCert, ValidPrincipals: principals, ValidBefore: ssh.CertTimeInfinity}
		cert.Extensions = map[string]string{"x-teleport-authority": "cluster", "x-teleport-role": "Node"}
		b.Check(cert.SignCert(rand.Reader, hostCA))
		s.Certificate = b.Path(dir + "/host_key-cert.pub")
		b.Write(s.Certificate, ssh.MarshalAuthorizedKey(cert))
		config += "HostCertificate " + s.Certificate + "\n"
	}
	// Since 9.8, sshd consists of several programs. It must be told their paths if they are only unpacked.
	for option, helper := range map[string]string{"SshdSessionPath": "sshd-session", "SshdAuthPath": "sshd-auth"} {
		if path := Find("/usr/lib/openssh/" + helper); path != "" {
			config += option + " " + path + "\n"
		}
	}
	if os.Geteuid() == 0 {
		b.Check(os.MkdirAll("/run/sshd", 0o755))
		if shadow, _ := os.ReadFile("/etc/shadow"); strings.HasPrefix(string(shadow), "root:!") {
			config += "UsePAM yes\n" // Without PAM, sshd rejects a locked account.
		}
	}
	b.Write(b.Path(dir+"/sshd_config"), []byte(config))

	b.serveEach(l, &s.Log, program, "-i", "-e", "-f", b.Path(dir+"/sshd_config"))
	return s
}

// serveEach starts a program for each connection, as inetd does. Programs that are still running when the test ends are
// killed.
func (b *Bed) serveEach(l *net.TCPListener, log *Buffer, program string, args ...string) {
	env := slices.Clone(b.Env)
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	b.Cleanup(func() {
		l.Close()
		cancel()
		running.Wait()
	})
	running.Go(func() {
		for conn, err := l.AcceptTCP(); err == nil; conn, err = l.AcceptTCP() {
			socket, _ := conn.File()
			cmd := exec.CommandContext(ctx, program, args...)
			cmd.Env, cmd.Stdin, cmd.Stdout, cmd.Stderr = env, socket, socket, log
			cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
			cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
			cmd.WaitDelay = time.Second
			if cmd.Start() == nil {
				running.Go(func() { _ = cmd.Wait() })
			}
			socket.Close()
			conn.Close()
		}
	})
}

// Args returns the arguments with which ssh runs command on the server.
func (s *SSHD) Args(command string, options ...string) []string {
	return slices.Concat([]string{"-F", s.Config}, options, []string{s.Name, command})
}
