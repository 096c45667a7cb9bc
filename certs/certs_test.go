package certs

import (
	"crypto/ed25519"
	"crypto/rand"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/text/encoding/unicode"
)

const user = "zoë van dijk@example.com"

func keyPEM(json string) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "PIV YUBIKEY PRIVATE KEY", Bytes: []byte(json)}))
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func cleanHome(t testing.TB) map[string]string {
	signer, err := ssh.NewSignerFromKey(ed25519.NewKeyFromSeed(make([]byte, 32)))
	must(t, err)
	cert := &ssh.Certificate{
		Key:             signer.PublicKey(),
		CertType:        ssh.UserCert,
		ValidPrincipals: []string{"root"},
		ValidBefore:     ssh.CertTimeInfinity,
	}
	must(t, cert.SignCert(rand.Reader, signer))
	return map[string]string{
		"current-profile":    "proxy\n",
		"proxy.yaml":         "web_proxy_addr: proxy:443\nuser: " + user + "\ncluster: ma société\nprivate_key_policy: hardware_key_pin\npiv_pin_cache_ttl: 15m0s\n",
		"keys/proxy/" + user: keyPEM(`{"serial_number":7,"slot_key":158,"pin_cache_ttl":1800000000000}`),
		"keys/proxy/" + user + "-ssh/ma société-cert.pub": string(ssh.MarshalAuthorizedKey(cert)),
	}
}

func writeHome(t testing.TB, files map[string]string) string {
	home := t.TempDir()
	for name, content := range files {
		must(t, os.MkdirAll(filepath.Dir(filepath.Join(home, name)), 0o700))
		must(t, os.WriteFile(filepath.Join(home, name), []byte(content), 0o600))
	}
	return home
}

func summary(home string) (s string) {
	logins, _ := NewStore(home).Logins()
	for _, l := range logins {
		s += fmt.Sprintln(l.User, l.Cluster, l.Current, l.ProxyAddr, l.KeyPolicy, l.Hardware, l.PINCacheTTL, l.Expired())
	}
	return s
}

const cleanSummary = user + " ma société true proxy:443 hardware_key_pin &{7 158} 15m0s false\n"

func TestUntidyFilesReadLikeCleanOnes(t *testing.T) {
	for name, change := range map[string]func(string) string{
		"clean":           func(s string) string { return s },
		"CRLF":            func(s string) string { return strings.ReplaceAll(s, "\n", "\r\n") },
		"byte-order mark": func(s string) string { return "\ufeff" + s },
		"blank lines":     func(s string) string { return "\n\n" + strings.ReplaceAll(s, "\n", "\n\n") },
		"trailing spaces": func(s string) string { return strings.ReplaceAll(s, "\n", "  \n") },
		"no last newline": strings.TrimSpace,
		"UTF-16": func(s string) string {
			s, _ = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(s)
			return s
		},
	} {
		files := cleanHome(t)
		for file, content := range files {
			files[file] = change(content)
		}
		if got := summary(writeHome(t, files)); got != cleanSummary {
			t.Errorf("%s: got %q", name, got)
		}
	}
}

func TestSymlinksAreFollowed(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("making symlinks takes a privilege")
	}
	home := writeHome(t, cleanHome(t))
	for _, name := range []string{
		"keys/proxy/" + user + "-ssh/ma société-cert.pub", "keys/proxy/" + user + "-ssh", "keys/proxy/" + user,
		"keys/proxy", "keys", "proxy.yaml", "current-profile", "",
	} {
		moved := filepath.Join(t.TempDir(), "moved")
		must(t, os.Rename(filepath.Join(home, name), moved))
		must(t, os.Symlink(moved, filepath.Join(home, name)))
	}
	must(t, os.Symlink("loop", filepath.Join(home, "keys", "loop")))
	must(t, os.Symlink("/dev/zero", filepath.Join(home, "keys/proxy", user+"-ssh/zero-cert.pub")))
	if got := summary(home); got != cleanSummary {
		t.Errorf("got %q", got)
	}
}

func TestTTL(t *testing.T) {
	const old = `{"serial_number":7,"slot_key":158}`
	for _, c := range []struct{ key, profile, want string }{
		{old, "web_proxy_addr: p", "<nil>"},
		{old, "", "0s"},
		{old, "{{{", "0s"},
		{"{", "web_proxy_addr: p", "0s"},
		{old, "piv_pin_cache_ttl: 0s", "0s"},
		{old, "piv_pin_cache_ttl: 60000000000", "1m0s"},
		{old, "piv_pin_cache_ttl: soon", "0s"},
		{old, "piv_pin_cache_ttl: -5m", "0s"},
		{"{", "piv_pin_cache_ttl: 5m", "5m0s"},
		{old[:len(old)-1] + `,"pin_cache_ttl":60000000000}`, "piv_pin_cache_ttl: 5m", "1m0s"},
		{old[:len(old)-1] + `,"pin_cache_ttl":60000000000}`, "{{{", "1m0s"},
	} {
		files := cleanHome(t)
		files["keys/proxy/"+user], files["proxy.yaml"] = keyPEM(c.key), c.profile
		if got := summary(writeHome(t, files)); !strings.HasSuffix(got, " "+c.want+" false\n") {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

func TestTruncatedFileDoesNotHideOtherLogins(t *testing.T) {
	files := cleanHome(t)
	home := writeHome(t, files)
	for name, content := range files {
		if strings.HasSuffix(name, "-cert.pub") {
			name = strings.Replace(name, "ma société", "second", 1)
		}
		for n := range len(content) + 1 {
			must(t, os.WriteFile(filepath.Join(home, name), []byte(content[:n]), 0o600))
			if got := summary(home); !strings.Contains(got, "ma société") {
				t.Fatalf("%s cut to %d bytes: got %q", name, n, got)
			}
		}
	}
}

func FuzzFiles(f *testing.F) {
	for _, content := range cleanHome(f) {
		f.Add([]byte(content))
	}
	f.Add([]byte(`{"serial_number":1,"slot_key":300,"pin_cache_ttl":-1}`))
	f.Add([]byte(`{"serial_number":1,"slot_key":154,"pin_cache_ttl":-1}`))
	f.Fuzz(func(t *testing.T, content []byte) {
		key, _ := parseKeyFile(content)
		inner, err := parseKeyFile([]byte(keyPEM(string(content))))
		prof, _ := parseProfile(content)
		for _, ttl := range []*time.Duration{key.ttl, inner.ttl, prof.ttl} {
			if ttl != nil && *ttl < 0 {
				t.Error("a negative TTL")
			}
		}
		if err == nil && (inner.hardware.Serial == 0 || inner.hardware.Slot == 0) {
			t.Error("a key file without a place")
		}
		if cert, err := parseCertificate(content); err == nil && cert.cert.CertType != ssh.UserCert {
			t.Error("not a user certificate")
		}
	})
}
