//go:build linux

package e2e

import (
	"bytes"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// These are the comments with which the agent lists the default key and login.
const (
	listedKey  = "YubiKey 12345678 slot 9e"
	listedCert = listedKey + ": alice@example.com on example.com"
	listedBoth = listedCert + "\n" + listedKey
)

func TestListingOrderAndHomes(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	other := w.NewKey(w.card, 0x9a, virtualkey.Key{})
	w.Login(other, testbed.Login{Proxy: "a.test", Cluster: "old", OldKeyFile: true, NotCurrent: true})
	w.Login(w.key, testbed.Login{Proxy: "b.test", Cluster: "expired", Valid: -time.Hour, NotCurrent: true})
	w.Login(w.key, testbed.Login{Home: w.Path("home/.config/Teleport Connect/tsh"), Cluster: "connect", NotCurrent: true})
	w.Login(w.key, testbed.Login{Proxy: "z.test", Cluster: "leaf"})
	w.Login(w.key, testbed.Login{Proxy: "z.test", Cluster: "root"})
	software := w.Certify(testbed.NewSSHSigner().PublicKey(), "bob", time.Hour)
	w.Write(filepath.Join(w.TshHome, "keys/c.test/bob-ssh/software-cert.pub"), ssh.MarshalAuthorizedKey(software))
	w.Write(filepath.Join(filepath.Dir(w.login.CertPath), "half-cert.pub"), []byte(w.read(w.login.CertPath)[:200]))
	w.Write(filepath.Join(filepath.Dir(w.login.CertPath), "copy-cert.pub"), []byte(w.read(w.login.CertPath)))
	w.Write(w.login.KeyPath, []byte(w.read(w.login.KeyPath)[:100]))
	// List with ssh-add. For other callers, the order depends on any running tsh, such as another test's.
	w.serve()
	var listed []string
	for line := range strings.Lines(w.Run("ssh-add", "-L")) {
		_, comment, _ := strings.Cut(line, "YubiKey 12345678 slot ")
		listed = append(listed, strings.TrimSpace(comment))
	}
	equal(t, "listed", strings.Join(listed, "\n"), `9e: alice@example.com on root
9e: alice@example.com on leaf
9a: alice@example.com on old
9e: alice@example.com on example.com
9e: alice@example.com on connect
9a
9e`)
	w.prompts(0)
}

func TestLoginChangesShowInTheNextRequest(t *testing.T) {
	w := running(t)
	for range 20 { // These logins have the same size, and several fall within one tick of the file's timestamp.
		renewed := w.Login(w.key, testbed.Login{TTL: ttl})
		keys, err := w.SSH().List()
		w.Check(err)
		equal(t, "the new certificate is listed", bytes.Equal(keys[0].Blob, renewed.Certificate.Marshal()), true)
	}
	w.fails(w.signSSH(w.login.Certificate))
	w.Logout()
	equal(t, "after logout", w.list(), listedKey)

	brief := w.Login(w.key, testbed.Login{Valid: 4 * time.Second})
	equal(t, "after login", w.list(), listedBoth)
	time.Sleep(time.Until(time.Unix(int64(brief.Certificate.ValidBefore), 0)))
	equal(t, "after expiry", w.list(), listedKey)
	w.fails(w.signSSH(brief.Certificate))
	w.prompts(0)
}

func TestTTLOfSSHRequests(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	short := w.Login(w.key, testbed.Login{Proxy: "short.test", Cluster: "short", TTL: 2 * time.Minute, OldKeyFile: true})
	long := w.Login(w.key, testbed.Login{Proxy: "long.test", Cluster: "long", TTL: time.Hour})
	w.Login(w.key, testbed.Login{Proxy: "gone.test", TTL: time.Second, Valid: -time.Hour})
	withoutLogin := w.NewKey(w.card, 0x9a, virtualkey.Key{})
	w.serve("--pin-cache-ttl", "7m", "--max-pin-cache-ttl", "30m")
	asked := func(words ...string) {
		t.Helper()
		dialogs := w.User.Dialogs()
		w.Has(dialogs[len(dialogs)-1].Text, words...)
		w.Run("hwagent", "lock")
	}
	for _, c := range []struct {
		key  ssh.PublicKey
		kept string
	}{{w.login.Certificate, "15m"}, {short.Certificate, "2m"}, {long.Certificate, "30m"}, {w.key.SSH(), "2m"}, {withoutLogin.SSH(), "7m"}} {
		w.Check(w.signSSH(c.key))
		asked("cached for " + c.kept + ".")
	}

	// With the settings from `tsh config`, ssh asks for the bare key. The agent finds the certificate in the data to sign.
	server := w.StartSSHD("node1")
	w.Run("ssh", server.Args("true", "-o", "IdentitiesOnly=yes", "-o", "IdentityFile="+w.login.KeyPath, "-o", "CertificateFile="+w.login.CertPath)...)
	asked("cached for 15m.", "Cluster: example.com")
	w.Has(server.Log.String(), "ECDSA-CERT")
}
