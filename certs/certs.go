// Package certs reads logins from tsh homes. It never writes to them.
package certs

import (
	"cmp"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"hwagent/internal/teleport/tshprofile"

	"golang.org/x/crypto/ssh"
)

// A Login is one SSH certificate in a tsh home, with what the home says about it.
// What it points to is shared and must not be changed.
type Login struct {
	Home, Proxy, User, Cluster string
	Current                    bool   // of the home's current profile
	Superseded                 bool   // its proxy's profile names another user, who has logged in since
	ProxyAddr                  string // the profile's web_proxy_addr, or ""
	KeyPolicy                  string // the profile's private_key_policy, or ""

	Path        string // of the certificate
	Certificate *ssh.Certificate
	Blob        []byte // the certificate in SSH wire format
	KeyBlob     []byte // its public key, likewise

	// Hardware is where the key file says the key is. It is nil for a software
	// key and while the file is unreadable.
	Hardware *Hardware

	// PINCacheTTL is the shorter of the key file's and the profile's, or nil if
	// neither has one. Zero means that the cluster does not cache PINs, or that the
	// file which would tell is broken.
	PINCacheTTL *time.Duration
}

// Hardware names a slot of a YubiKey.
type Hardware struct {
	Serial uint32
	Slot   uint8
}

// In reports whether the key file places the login's key in a slot.
func (l *Login) In(serial uint32, slot uint8) bool {
	return l.Hardware != nil && *l.Hardware == Hardware{serial, slot}
}

// Expires returns the end of the certificate's validity.
func (l *Login) Expires() time.Time {
	const endOfYear9999 = 253402214400 // later times cannot be written as JSON
	return time.Unix(int64(min(l.Certificate.ValidBefore, endOfYear9999)), 0)
}

// Expired reports whether the certificate has run out.
func (l *Login) Expired() bool { return !time.Now().Before(l.Expires()) }

// DefaultHomes returns $TELEPORT_HOME, else ~/.tsh and the home that Teleport
// Connect kept for itself before 18.5.
func DefaultHomes() []string {
	if home := os.Getenv("TELEPORT_HOME"); home != "" {
		return []string{home}
	}
	var homes []string
	if dir, err := os.UserHomeDir(); err == nil {
		homes = append(homes, filepath.Join(dir, ".tsh"))
	}
	if dir, err := os.UserConfigDir(); err == nil {
		homes = append(homes, filepath.Join(dir, "Teleport Connect", "tsh"))
	}
	return homes
}

// A Store reads a fixed list of homes. It is safe for concurrent use.
type Store struct {
	homes []string

	mu       sync.Mutex
	version  uint64
	certs    files[certFile]
	keys     files[keyFile]
	profiles files[profile]
}

// NewStore returns a Store for homes, which need not exist.
func NewStore(homes ...string) *Store {
	return &Store{
		homes:    slices.Clone(homes),
		certs:    files[certFile]{parse: parseCertificate},
		keys:     files[keyFile]{parse: parseKeyFile},
		profiles: files[profile]{parse: parseProfile},
	}
}

// Logins returns what the homes hold right now, expired logins included and the
// current profile's first. Files that do not parse are skipped. The version
// grows whenever a file is new or has changed.
func (s *Store) Logins() (logins []Login, version uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.certs.problems, s.keys.problems, s.profiles.problems = nil, nil, nil
	for _, home := range s.homes {
		current, _ := readText(tshprofile.CurrentPath(home), maxFileSize)
		for _, proxy := range names(filepath.Join(home, "keys")) {
			logins = append(logins, s.readProxy(home, proxy, proxy == strings.TrimSpace(string(current)))...)
		}
	}
	s.version += s.certs.sweep() + s.keys.sweep() + s.profiles.sweep()
	slices.SortStableFunc(logins, func(a, b Login) int { return first(a.Current, b.Current) })
	return logins, s.version
}

// A Problem is a file that cannot be read, or does not parse.
type Problem struct {
	Path string
	Err  error
}

// Problems returns those that the last call of Logins met.
func (s *Store) Problems() []Problem {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Concat(s.profiles.problems, s.keys.problems, s.certs.problems)
}

func (s *Store) readProxy(home, proxy string, current bool) []Login {
	var logins []Login
	dir := filepath.Join(home, "keys", proxy)
	prof, profErr := s.profiles.read(tshprofile.Path(home, proxy))
	for _, sshDir := range names(dir) {
		user, ok := strings.CutSuffix(sshDir, "-ssh")
		if !ok {
			continue
		}
		key, keyErr := s.keys.read(filepath.Join(dir, user))
		superseded := cmp.Or(prof.user, user) != user
		ttl := shorter(key.ttl, prof.ttl)
		if ttl == nil && (broken(profErr) || broken(keyErr)) {
			ttl = new(time.Duration) // the cluster may have said 0, which no default overrides
		}
		for _, name := range names(filepath.Join(dir, sshDir)) {
			cluster, ok := strings.CutSuffix(name, "-cert.pub")
			if !ok {
				continue
			}
			path := filepath.Join(dir, sshDir, name)
			cert, err := s.certs.read(path)
			if err != nil {
				continue
			}
			logins = append(logins, Login{
				Home: home, Proxy: proxy, User: user, Cluster: cluster,
				Current: current && !superseded, Superseded: superseded,
				ProxyAddr: prof.proxyAddr, KeyPolicy: prof.keyPolicy,
				Path: path, Certificate: cert.cert, Blob: cert.blob, KeyBlob: cert.keyBlob,
				Hardware: key.hardware, PINCacheTTL: ttl,
			})
		}
	}
	slices.SortStableFunc(logins, func(a, b Login) int {
		return first(a.Cluster == prof.cluster, b.Cluster == prof.cluster)
	})
	return logins
}

// first orders true before false.
func first(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}

func shorter(a, b *time.Duration) *time.Duration {
	if a == nil || (b != nil && *b < *a) {
		return b
	}
	return a
}
