package sshagent

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/knownhosts"

	"hwagent/internal/openssh/wire"
	"hwagent/internal/platform/peer"
)

func newSigner(t testing.TB, seed byte) ssh.Signer {
	s, err := ssh.NewSignerFromKey(ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, 32)))
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func appendStrings(b []byte, all ...string) []byte {
	for _, s := range all {
		b = wire.AppendString(b, s)
	}
	return b
}

func bindBody(t testing.TB, host ssh.Signer, session string, forwarding byte) []byte {
	signature, err := host.Sign(rand.Reader, []byte(session))
	if err != nil {
		t.Fatal(err)
	}
	body := appendStrings(nil, string(host.PublicKey().Marshal()), session, string(ssh.Marshal(signature)))
	return append(body, forwarding)
}

func loginData(session, user, method string, more ...string) []byte {
	const userAuthRequest, hasSignature = 50, 1
	data := appendStrings(nil, session)
	data = append(data, userAuthRequest)
	data = appendStrings(data, user, "ssh-connection", method)
	data = append(data, hasSignature)
	return appendStrings(data, append([]string{"ssh-ed25519", "key"}, more...)...)
}

func FuzzBind(f *testing.F) {
	login := bindBody(f, newSigner(f, 1), "session", 0)
	for _, seed := range [][]byte{login, bindBody(f, newSigner(f, 1), "session", 2), login[:40], append(login, 0), nil} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		p := newPath(peer.Process{Names: []string{"ssh"}})
		err := p.addBind(body, body)
		if local := !p.isForwarded; local != (err == nil && body[len(body)-1] == 0) {
			t.Errorf("local: %v, after %v", local, err)
		}
		before := p.reason
		_ = p.addBind(login, login)
		if before != "" && p.reason != before {
			t.Error("a later bind changed why the connection is forwarded")
		}
	})
}

func FuzzSignedData(f *testing.F) {
	for _, seed := range [][]byte{nil, []byte("SSHSIG"), appendStrings([]byte("SSHSIG"), "git"), loginData("s", "root", "publickey"), loginData("s", "root", "publickey-hostbound-v00@openssh.com", "host")} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		s := parseSignedData(data)
		for _, part := range []string{s.namespace, s.user, string(s.sessionID), string(s.key), string(s.hostKey)} {
			if !bytes.Contains(data, []byte(part)) || s.purpose("") == "" {
				t.Errorf("%q is not in the data", part)
			}
		}
	})
}

func TestPurposeNamesOnlyAVerifiedHost(t *testing.T) {
	host := newSigner(t, 1)
	file := filepath.Join(t.TempDir(), "known_hosts")
	if err := os.WriteFile(file, []byte(knownhosts.Line([]string{"db1"}, host.PublicKey())), 0o600); err != nil {
		t.Fatal(err)
	}
	c := &client{Server: NewServer(Config{KnownHosts: []string{file}})}
	if err := c.path.addBind(nil, bindBody(t, host, "session", 0)); err != nil {
		t.Fatal(err)
	}
	const hostBound = "publickey-hostbound-v00@openssh.com"
	for data, want := range map[string]string{
		string(loginData("session", "root", "publickey")):                                   "SSH login to db1 as root",
		string(loginData("session", "root", hostBound, string(host.PublicKey().Marshal()))): "SSH login to db1 as root",
		string(loginData("session", "root", hostBound, "another host")):                     "SSH login as root",
		string(loginData("another", "root to db1", "publickey")):                            `SSH login as "root to db1"`,
		string(loginData("session", "root", "hostbased")):                                   "signature of unknown data",
	} {
		if s := parseSignedData([]byte(data)); s.purpose(c.loginHostName(s)) != want {
			t.Errorf("%q: got %q, want %q", data, s.purpose(c.loginHostName(s)), want)
		}
	}
}

func TestHostName(t *testing.T) {
	ca := newSigner(t, 1)
	plain := newSigner(t, 2).PublicKey()
	hashed := newSigner(t, 3).PublicKey()
	revoked := newSigner(t, 4).PublicKey()
	certify := func(by ssh.Signer) *ssh.Certificate {
		cert := &ssh.Certificate{Key: newSigner(t, 5).PublicKey(), CertType: ssh.HostCert, ValidBefore: ssh.CertTimeInfinity, ValidPrincipals: []string{"id.example.com", "node.example.com"}}
		if err := cert.SignCert(rand.Reader, by); err != nil {
			t.Fatal(err)
		}
		return cert
	}
	forged := certify(ca)
	forged.ValidPrincipals = []string{"bank.example.com"}
	file := filepath.Join(t.TempDir(), "known_hosts")
	line := ssh.MarshalAuthorizedKey
	content := fmt.Sprintf("garbage\n@cert-authority *.example.com %s*.wild,db1,db2 %s%s %s@revoked old %s",
		line(ca.PublicKey()), line(plain), knownhosts.HashHostname("[git.test]:2222"), line(hashed), line(revoked))
	if err := os.WriteFile(file, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		key  ssh.PublicKey
		args []string
		want string
	}{
		{plain, nil, "db1"}, {plain, []string{"ssh", "root@db2"}, "db2"}, {revoked, []string{"old"}, ""},
		{hashed, []string{"ssh", "-p", "2222", "git@Git.test"}, "[git.test]:2222"}, {hashed, []string{"ssh", "other.test"}, ""},
		{certify(ca), []string{"ssh", "node.example.com"}, "node.example.com"}, {certify(ca), nil, "id.example.com"},
		{certify(newSigner(t, 6)), nil, ""}, {forged, nil, ""},
	} {
		if got := hostName(c.key, []string{"missing", file}, c.args); got != c.want {
			t.Errorf("%v: got %q, want %q", c.args, got, c.want)
		}
	}
}

func TestNodeNameIsPreferredToNodeID(t *testing.T) {
	const id = "5b3aead5-e7af-442c-aad4-2f4787bc07e0"
	all := []string{id + ".corp", id, "Build-7.corp", "Build-7", "localhost"}
	for _, c := range []struct {
		names       []string
		typed, want string
	}{
		{all, "BUILD-7", "Build-7"},
		{all, "an-alias", "Build-7.corp"},
		{all, id + ".corp", id + ".corp"},
		{[]string{id + ".corp", id, "db"}, "db.corp", "db"},
		{all[:2], "an-alias", id + ".corp"},
	} {
		if got := bestPrincipal(c.names, candidateHosts([]string{"ssh", c.typed})); got != c.want {
			t.Errorf("%s among %v: got %q, want %q", c.typed, c.names, got, c.want)
		}
	}
}

func TestOverlongListLosesOnlyItsLastCertificates(t *testing.T) {
	var keys []listEntry
	for i := range 1000 {
		keys = append(keys, listEntry{make([]byte, 600), fmt.Sprint(i), true})
	}
	c := &client{Server: NewServer(Config{Logger: slog.New(slog.DiscardHandler)})}
	reply := c.encodeList(append(keys, listEntry{blob: []byte("bare"), comment: "bare"}))
	got := decodeList(reply)
	if len(reply) > wire.MaxMessage || len(got) < 400 || got[0].comment != "0" || got[len(got)-1].comment != "bare" {
		t.Errorf("%d bytes, %d keys", len(reply), len(got))
	}
}

func FuzzAddAndList(f *testing.F) {
	private := ed25519.NewKeyFromSeed(make([]byte, 32))
	add := appendStrings([]byte{wire.AddConstrained}, "ssh-ed25519", string(private[32:]), string(private), "comment")
	for _, seed := range [][]byte{add, append(add, 2), append(add, 1, 0, 0, 0, 0), append(add, 99), add[:50], appendStrings([]byte{wire.ListAnswer, 9, 9, 9, 9}, "a", "b", "c")} {
		f.Add(bytes.Clone(seed))
	}
	f.Fuzz(func(t *testing.T, message []byte) {
		for _, key := range decodeList(message) {
			if !bytes.Contains(message, key.blob) {
				t.Error("a key that is not in the answer")
			}
		}
		if len(message) > 0 && (message[0] == wire.Add || message[0] == wire.AddConstrained) {
			if key, err := parseAdd(message); (key == nil) == (err == nil) {
				t.Errorf("got %v, %v", key, err)
			}
		}
	})
}
