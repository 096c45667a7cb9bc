package service

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"hwagent/pivagent/rpc"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func foreignCertificate(t *testing.T) []byte {
	public, private, err := ed25519.GenerateKey(nil)
	check(t, err)
	template := &x509.Certificate{Subject: pkix.Name{CommonName: "localhost"}}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	check(t, err)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
}

func TestRemoveStaleFilesOnlyRemovesADeadAgentsFiles(t *testing.T) {
	server, err := rpc.NewServer(nil)
	check(t, err)
	for name, c := range map[string]struct {
		alive  bool
		others map[string][]byte
		left   string
	}{
		"dead":        {},
		"interrupted": {others: map[string][]byte{"ca.pem.new": nil, "cert.pem.new": nil}},
		"alive":       {alive: true, left: "agent.sock ca.pem cert.pem"},
		"shared":      {others: map[string][]byte{"notes": nil}, left: "notes"},
		"taken over":  {others: map[string][]byte{"cert.pem": foreignCertificate(t)}, left: "agent.sock cert.pem"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Chdir(t.TempDir()) // A socket's path must be short.
			const dir = "agent"
			check(t, os.Mkdir(dir, 0o700))
			for _, files := range []map[string][]byte{server.Files(), c.others} {
				for file, content := range files {
					check(t, os.WriteFile(filepath.Join(dir, file), content, 0o600))
				}
			}
			l, err := net.ListenUnix("unix", &net.UnixAddr{Name: filepath.Join(dir, rpc.SocketName)})
			check(t, err)
			defer l.Close()
			l.SetUnlinkOnClose(false)
			if !c.alive {
				l.Close()
			}

			check(t, removeStaleFiles(dir))
			entries, err := os.ReadDir(dir)
			var left []string
			for _, entry := range entries {
				left = append(left, entry.Name())
			}
			if strings.Join(left, " ") != c.left || os.IsNotExist(err) != (c.left == "") {
				t.Errorf("left %q (%v), want %q", left, err, c.left)
			}
		})
	}
}
