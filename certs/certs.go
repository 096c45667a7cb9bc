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
// The data that its fields point to is shared, and must not be changed.
type Login struct {
	Home, Proxy, User, Cluster string
	Current                    bool   // true if it belongs to the home's current profile
	Superseded                 bool   // true if another user has logged in to its proxy since
	ProxyAddr                  string // the profile's web_proxy_addr, or ""
	KeyPolicy                  string // the profile's private_key_policy, or ""

	Path        string // the path of the certificate file
	Certificate *ssh.Certificate
	Blob        []byte // the certificate in SSH wire format
	KeyBlob     []byte // the certificate's public key in SSH wire format

	// Hardware is where the key file says the key is. It is nil for a software
	// key and while the file is unreadable.
	Hardware *Hardware

	// PINCacheTTL is the shorter of the TTLs in the key file and the profile, or nil if neither has
	// one. Zero means that the cluster does not cache PINs, or that the file which would have the
	// TTL is broken.
	PINCacheTTL *time.Duration
}

// Hardware names a slot of a YubiKey.
type Hardware struct {
	Serial uint32
	Slot   uint8
}

// In reports whether the key file says that the login's key is in the given slot.
func (l *Login) In(serial uint32, slot uint8) bool {
	return l.Hardware != nil && *l.Hardware == Hardware{serial, slot}
}

// Expires returns the end of the certificate's validity.
func (l *Login) Expires() time.Time {
	const endOfYear9999 = 253402214400 // later times cannot be written as JSON
	return time.Unix(int64(min(l.Certificate.ValidBefore, endOfYear9999)), 0)
}

// Expired reports whether the certificate has expired.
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
	certs    parseCache[certFile]
	keys     parseCache[keyFile]
	profiles parseCache[profile]
}

// NewStore returns a Store for homes, which need not exist.
func NewStore(homes ...string) *Store {
	return &Store{
		homes:    slices.Clone(homes),
		certs:    parseCache[certFile]{parse: parseCertificate},
		keys:     parseCache[keyFile]{parse: parseKeyFile},
		profiles: parseCache[profile]{parse: parseProfile},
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
		for _, proxy := range dirNames(filepath.Join(home, "keys")) {
			isCurrent := proxy == strings.TrimSpace(string(current))
			logins = append(logins, s.readProxy(home, proxy, isCurrent)...)
		}
	}
	s.version += s.certs.endPass() + s.keys.endPass() + s.profiles.endPass()
	slices.SortStableFunc(logins, func(a, b Login) int { return trueFirst(a.Current, b.Current) })
	return logins, s.version
}

// A Problem is a file that cannot be read, or does not parse.
type Problem struct {
	Path string
	Err  error
}

// Problems returns the problems that the last call of Logins found.
func (s *Store) Problems() []Problem {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Concat(s.profiles.problems, s.keys.problems, s.certs.problems)
}

func (s *Store) readProxy(home, proxy string, current bool) []Login {
	var logins []Login
	dir := filepath.Join(home, "keys", proxy)
	prof, profErr := s.profiles.read(tshprofile.Path(home, proxy))
	for _, sshDir := range dirNames(dir) {
		user, ok := strings.CutSuffix(sshDir, "-ssh")
		if !ok {
			continue
		}
		key, keyErr := s.keys.read(filepath.Join(dir, user))
		superseded := cmp.Or(prof.user, user) != user
		ttl := shorterTTL(key.ttl, prof.ttl)
		if ttl == nil && (isBroken(profErr) || isBroken(keyErr)) {
			ttl = new(time.Duration) // The broken file may have said 0, which no default may override.
		}
		for _, name := range dirNames(filepath.Join(dir, sshDir)) {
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
		return trueFirst(a.Cluster == prof.cluster, b.Cluster == prof.cluster)
	})
	return logins
}

// trueFirst is a comparison function that orders true before false.
func trueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}

// shorterTTL returns the shorter of two TTLs, ignoring one that is nil.
func shorterTTL(a, b *time.Duration) *time.Duration {
	if a == nil || (b != nil && *b < *a) {
		return b
	}
	return a
}
