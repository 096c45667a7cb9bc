//go:build linux

package testbed

import (
	"cmp"
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"math/big"
	"os"
	"os/user"
	"path/filepath"
	"time"

	attestation "github.com/gravitational/teleport/api/gen/proto/go/attestation/v1"
	"github.com/gravitational/teleport/api/profile"
	"github.com/gravitational/teleport/api/utils/keypaths"
	"github.com/gravitational/teleport/api/utils/keys"
	"github.com/gravitational/teleport/api/utils/keys/hardwarekey"
	"golang.org/x/crypto/ssh"

	"hwagent/test/internal/virtualkey"
)

// These are the defaults of Login and NewCard.
const (
	Serial   = 12345678
	Proxy    = "proxy.example.com"
	Cluster  = "example.com"
	UserName = "alice@example.com"
)

// NewSSHSigner makes an Ed25519 key.
func NewSSHSigner() ssh.Signer {
	signer, err := ssh.NewSignerFromSigner(virtualkey.NewSigner(virtualkey.Ed25519))
	if err != nil {
		panic(err)
	}
	return signer
}

// NewCard makes a card whose PIN is PIN, and plugs it in.
func (b *Bed) NewCard(reader int, config virtualkey.Config) *virtualkey.Card {
	b.Helper()
	config.Serial = cmp.Or(config.Serial, Serial+uint32(reader))
	config.PIN = cmp.Or(config.PIN, PIN)
	card := virtualkey.New(config)
	b.PCSC.Plug(reader, card)
	return card
}

// A Slot is a key on a card.
type Slot struct {
	Card *virtualkey.Card
	ID   byte
	virtualkey.Key
}

// NewKey puts a key into a slot and writes the marker certificate, as tsh does. By default the key is P-256, with PIN
// policy once and no touch.
func (b *Bed) NewKey(card *virtualkey.Card, id byte, key virtualkey.Key) Slot {
	b.Helper()
	if key.Signer == nil {
		key.Signer = virtualkey.NewSigner(virtualkey.P256)
	}
	key.PIN = cmp.Or(key.PIN, virtualkey.PINOnce)
	key.Touch = cmp.Or(key.Touch, virtualkey.TouchNever)
	card.SetKey(id, key)
	card.SetCertificate(id, b.Marker("teleport"), false)
	return Slot{card, id, key}
}

// Marker returns a marker certificate like tsh's, which has a throwaway key and no validity dates.
func (b *Bed) Marker(organizations ...string) []byte {
	b.Helper()
	throwaway := virtualkey.NewSigner(virtualkey.P256)
	serial, err := rand.Int(rand.Reader, new(big.Int).Lsh(big.NewInt(1), 128))
	b.Check(err)
	cert := &x509.Certificate{SerialNumber: serial, Subject: pkix.Name{Organization: organizations, OrganizationalUnit: []string{"18.0.0"}}}
	der, err := x509.CreateCertificate(rand.Reader, cert, cert, throwaway.Public(), throwaway)
	b.Check(err)
	return der
}

// Public returns the slot's public key.
func (s Slot) Public() crypto.PublicKey { return s.Signer.Public() }

// SSH returns the slot's public key for SSH.
func (s Slot) SSH() ssh.PublicKey {
	key, err := ssh.NewPublicKey(s.Public())
	if err != nil {
		panic(err)
	}
	return key
}

// Ref returns Teleport's reference to the slot.
func (s Slot) Ref(ttl time.Duration) *hardwarekey.PrivateKeyRef {
	slotCert, deviceCert := s.Card.Attestation(s.ID)
	return &hardwarekey.PrivateKeyRef{
		SerialNumber: s.Card.Serial, SlotKey: hardwarekey.PIVSlotKey(s.ID), PublicKey: s.Public(), PINCacheTTL: ttl,
		Policy: hardwarekey.PromptPolicy{PINRequired: s.PIN != virtualkey.PINNever, TouchRequired: s.Touch != virtualkey.TouchNever},
		AttestationStatement: &hardwarekey.AttestationStatement{
			AttestationStatement: &attestation.AttestationStatement_YubikeyAttestationStatement{
				YubikeyAttestationStatement: &attestation.YubiKeyAttestationStatement{SlotCert: slotCert, AttestationCert: deviceCert},
			},
		},
	}
}

// A Login describes the files that `tsh login` writes to a tsh home.
type Login struct {
	Home, Proxy, Cluster, User string
	TTL                        time.Duration // how long the PIN may be cached
	Valid                      time.Duration // the certificate's lifetime: 12 hours by default, negative if expired
	Policy                     keys.PrivateKeyPolicy
	OldKeyFile                 bool       // write the old key file format, with only the serial and the slot
	NotCurrent                 bool       // do not make this the current profile
	authority                  ssh.Signer // the user CA, or nil for the Bed's own

	// Bed.Login sets these fields.
	Certificate       *ssh.Certificate
	KeyPath, CertPath string
}

// Account returns the login name that the test's sshd accepts, which is that of the current user.
func Account() string {
	u, err := user.Current()
	if err != nil {
		panic(err)
	}
	return u.Username
}

func (b *Bed) withDefaults(l Login) Login {
	l.Home = cmp.Or(l.Home, b.TshHome)
	l.Proxy = cmp.Or(l.Proxy, Proxy)
	l.Cluster = cmp.Or(l.Cluster, Cluster)
	l.User = cmp.Or(l.User, UserName)
	return l
}

// Login writes a login with Teleport's own encoders and paths.
func (b *Bed) Login(s Slot, l Login) Login {
	b.Helper()
	l = b.withDefaults(l)
	l.KeyPath = keypaths.UserSSHKeyPath(l.Home, l.Proxy, l.User)
	l.CertPath = keypaths.SSHCertPath(l.Home, l.Proxy, l.User, l.Cluster)
	l.Certificate = b.certify(cmp.Or(l.authority, b.authority), s.SSH(), l.User, cmp.Or(l.Valid, 12*time.Hour))
	keyFile, err := keys.MarshalPrivateKey(hardwarekey.NewSigner(nil, s.Ref(l.TTL), hardwarekey.ContextualKeyInfo{}))
	b.Check(err)
	if l.OldKeyFile {
		keyFile = pem.EncodeToMemory(&pem.Block{
			Type: "PIV YUBIKEY PRIVATE KEY", Bytes: fmt.Appendf(nil, `{"serial_number":%d,"slot_key":%d}`, s.Card.Serial, s.ID),
		})
	}
	b.Write(l.KeyPath, keyFile)
	b.Write(l.KeyPath+".pub", ssh.MarshalAuthorizedKey(s.SSH()))
	b.Write(l.CertPath, ssh.MarshalAuthorizedKey(l.Certificate))
	p := profile.Profile{
		WebProxyAddr: l.Proxy + ":443", Username: l.User, SiteName: l.Cluster,
		PrivateKeyPolicy: cmp.Or(l.Policy, keys.PrivateKeyPolicyHardwareKeyPIN), PIVPINCacheTTL: l.TTL,
	}
	b.Check(p.SaveToDir(l.Home, !l.NotCurrent))
	return l
}

// Certify returns a user certificate for Account, signed by the Bed's user CA.
func (b *Bed) Certify(key ssh.PublicKey, id string, valid time.Duration) *ssh.Certificate {
	return b.certify(b.authority, key, id, valid)
}

func (b *Bed) certify(authority ssh.Signer, key ssh.PublicKey, id string, valid time.Duration) *ssh.Certificate {
	b.Helper()
	cert := &ssh.Certificate{
		Key: key, CertType: ssh.UserCert, KeyId: id, ValidPrincipals: []string{Account(), "-teleport-internal-join"},
		ValidAfter: uint64(time.Now().Add(-24 * time.Hour).Unix()), ValidBefore: uint64(time.Now().Add(valid).Unix()),
		Permissions: ssh.Permissions{Extensions: map[string]string{"permit-agent-forwarding": "", "permit-port-forwarding": "", "permit-pty": ""}},
	}
	b.Check(cert.SignCert(rand.Reader, authority))
	return cert
}

// Logout empties the tsh home, as `tsh logout` does.
func (b *Bed) Logout() {
	b.Helper()
	b.Check(EmptyHome(b.TshHome))
}

// EmptyHome removes everything that a login wrote: keys, profiles and known_hosts.
func EmptyHome(home string) error {
	entries, err := os.ReadDir(home)
	for _, entry := range entries {
		err = errors.Join(err, os.RemoveAll(filepath.Join(home, entry.Name())))
	}
	return err
}
