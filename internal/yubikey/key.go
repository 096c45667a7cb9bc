package yubikey

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"
)

// A Slot is a PIV key reference, such as 0x9a.
type Slot uint8

// Slots lists the four slots that Teleport uses.
var Slots = [...]Slot{0x9a, 0x9c, 0x9d, 0x9e}

func (s Slot) String() string { return fmt.Sprintf("%02x", uint8(s)) }

// ParseSlot reads "9c", "9C" or "0x9c".
func ParseSlot(name string) (Slot, error) {
	for _, s := range Slots {
		if s.String() == strings.TrimPrefix(strings.ToLower(strings.TrimSpace(name)), "0x") {
			return s, nil
		}
	}
	return 0, fmt.Errorf("unknown slot %q: Teleport uses 9a, 9c, 9d and 9e", name)
}

// A Policy says when a key needs the PIN, or a touch.
type Policy string

// The policies. Firmware before 5.3 does not report those of an imported key, so they are Unknown.
const (
	Unknown     Policy = ""
	Never       Policy = "never"
	Once        Policy = "once"   // PIN only
	Cached      Policy = "cached" // touch only: a touch is valid for 15 s
	Always      Policy = "always"
	Fingerprint Policy = "fingerprint" // PIN only: a YubiKey Bio, which hwagent does not support
)

// A Key is what the card reports about the key in a slot.
type Key struct {
	Public     crypto.PublicKey // nil if there is no key, or the card does not report it
	PIN, Touch Policy
	Imported   bool
	// Untold means that the slot is either empty or holds an imported key. Firmware before 5.3
	// gives the same response in both cases.
	Untold bool
}

// Is reports whether public is this key.
func (k Key) Is(public crypto.PublicKey) bool {
	own, ok := k.Public.(interface{ Equal(crypto.PublicKey) bool })
	return ok && own.Equal(public)
}

// Algorithm names the key's type and size, or is "" if there is no key.
func (k Key) Algorithm() string {
	switch public := k.Public.(type) {
	case nil:
		return ""
	case *ecdsa.PublicKey:
		return "ECDSA " + public.Params().Name
	case *rsa.PublicKey:
		return fmt.Sprint("RSA ", public.N.BitLen())
	case ed25519.PublicKey:
		return "Ed25519"
	}
	return "X25519"
}

// Fingerprint returns the fingerprint that ssh-add shows, or "" if SSH does not support the key.
func (k Key) Fingerprint() string {
	key, err := ssh.NewPublicKey(k.Public)
	if err != nil {
		return ""
	}
	return ssh.FingerprintSHA256(key)
}

// Firmware is a YubiKey's version.
type Firmware [3]int

func (f Firmware) String() string { return fmt.Sprintf("%d.%d.%d", f[0], f[1], f[2]) }

// HasMetadata reports whether the card answers GET METADATA.
func (f Firmware) HasMetadata() bool { return f.atLeast(5, 3, 0) }

// hasGetSerial reports whether the PIV application supports GET SERIAL.
func (f Firmware) hasGetSerial() bool { return f.atLeast(5, 0, 0) }

func (f Firmware) atLeast(version ...int) bool { return slices.Compare(f[:], version) >= 0 }

// MarkerOrganization is the Organization in the certificate with which tsh marks a slot as
// Teleport's.
const MarkerOrganization = "teleport"
