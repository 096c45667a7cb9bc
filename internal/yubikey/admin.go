package yubikey

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"strings"

	"github.com/go-piv/piv-go/v2/piv"
)

// This file holds everything that writes to a card. Only setup calls it.

// FactoryManagementKey returns the management key of a new YubiKey.
func FactoryManagementKey() []byte { return piv.DefaultManagementKey }

// FactoryCodes reports whether the PIN and the PUK are still the factory's, and
// still usable. It needs firmware with metadata.
func (y *YubiKey) FactoryCodes() (pin, puk bool, err error) {
	factory := func(ref byte) bool {
		var metadata []byte
		if err == nil {
			metadata, err = command(y.handle, insGetMetadata, 0, ref, nil)
		}
		if s := statusOf(err); ref == refPUK && (s == statusNoReference || s == statusNoCommand) {
			err = nil // a YubiKey Bio has none
		}
		flag, counters := field(metadata, 0x05), field(metadata, 0x06)
		return len(flag) == 1 && flag[0] != 0 && len(counters) == 2 && counters[1] > 0
	}
	pin, puk = factory(refPIN), factory(refPUK)
	return pin, puk, reading.failed(err)
}

// ReplaceFactoryPIN spends a try if the PIN is not the factory's.
func (y *YubiKey) ReplaceFactoryPIN(pin string) error {
	return changingCode.failed(y.piv.SetPIN(FactoryPIN, pin))
}

// ReplaceFactoryPUK spends a try if the PUK is not the factory's.
func (y *YubiKey) ReplaceFactoryPUK(puk string) error {
	return changingCode.failed(y.piv.SetPUK(FactoryPUK, puk))
}

// StoredManagementKey returns the management key that the card keeps behind its PIN.
func (y *YubiKey) StoredManagementKey(pin string) ([]byte, error) {
	metadata, err := y.piv.Metadata(pin)
	if err != nil {
		return nil, reading.failed(err)
	}
	if metadata.ManagementKey == nil {
		return nil, errors.New("the card keeps no management key behind its PIN\nif it is derived from the PIN, replace it: ykman piv access change-management-key --generate --protect")
	}
	return *metadata.ManagementKey, nil
}

// ManagementTouch reports whether the management key is known to want a touch.
func (y *YubiKey) ManagementTouch() bool {
	const refManagementKey = 0x9b
	metadata, _ := command(y.handle, insGetMetadata, 0, refManagementKey, nil)
	policies := field(metadata, 0x02)
	return len(policies) == 2 && policies[1] > 1
}

// Generate replaces the slot's key with one like tsh's: P-256, with PIN policy
// once and touch policy cached where they are wanted.
func (y *YubiKey) Generate(managementKey []byte, slot Slot, pin, touch bool) error {
	key := piv.Key{Algorithm: piv.AlgorithmEC256, PINPolicy: piv.PINPolicyNever, TouchPolicy: piv.TouchPolicyNever}
	if pin {
		key.PINPolicy = piv.PINPolicyOnce
	}
	if touch {
		key.TouchPolicy = piv.TouchPolicyCached
	}
	_, err := y.piv.GenerateKey(managementKey, pivSlots[slot], key)
	return generating.managing(err)
}

// Mark replaces the slot's certificate with Teleport's marker. Like tsh's, it
// holds a throwaway key, so that making it takes no PIN and no touch.
func (y *YubiKey) Mark(managementKey []byte, slot Slot) error {
	throwaway, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	cert := &x509.Certificate{Subject: pkix.Name{Organization: []string{MarkerOrganization}, OrganizationalUnit: []string{"hwagent"}}}
	if cert.Raw, err = x509.CreateCertificate(rand.Reader, cert, cert, throwaway.Public(), throwaway); err != nil {
		return err
	}
	return marking.managing(y.piv.SetCertificate(managementKey, pivSlots[slot], cert))
}

// managing goes by text, since piv-go has no type for a failed authentication. Its
// first step needs no key, and fails for want of a touch.
func (t task) managing(err error) error {
	failure := t.failed(err)
	if err == nil || codeOf(err) != 0 || errors.Is(failure, ErrInterrupted) || !strings.HasPrefix(err.Error(), "authenticating with management key") {
		return failure
	}
	if errors.Is(failure, ErrNotAllowed) && strings.Contains(err.Error(), "get auth challenge") {
		return errors.New("the management key wants a touch, and got none\nrun setup again, and touch the YubiKey while it blinks")
	}
	return ErrManagementKey
}
