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
	pin, err = y.isFactoryCode(refPIN)
	if err != nil {
		return false, false, reading.failed(err)
	}
	puk, err = y.isFactoryCode(refPUK)
	if s := statusOf(err); s == statusNoReference || s == statusNoCommand {
		return pin, false, nil // a YubiKey Bio has no PUK
	}
	return pin, puk, reading.failed(err)
}

func (y *YubiKey) isFactoryCode(ref byte) (bool, error) {
	metadata, err := command(y.handle, insGetMetadata, 0, ref, nil)
	flag, counters := field(metadata, 0x05), field(metadata, 0x06)
	unchanged := len(flag) == 1 && flag[0] != 0
	usable := len(counters) == 2 && counters[1] > 0
	return unchanged && usable, err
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
		return nil, errors.New("the card keeps no management key behind its PIN\n" +
			"if it is derived from the PIN, replace it: " + replaceManagementKey)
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
	return generating.failedAsManager(err)
}

// Mark replaces the slot's certificate with Teleport's marker. Like tsh's, it
// holds a throwaway key, so that making it takes no PIN and no touch.
func (y *YubiKey) Mark(managementKey []byte, slot Slot) error {
	throwaway, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	subject := pkix.Name{Organization: []string{MarkerOrganization}, OrganizationalUnit: []string{"hwagent"}}
	cert := &x509.Certificate{Subject: subject}
	if cert.Raw, err = x509.CreateCertificate(rand.Reader, cert, cert, throwaway.Public(), throwaway); err != nil {
		return err
	}
	return marking.failedAsManager(y.piv.SetCertificate(managementKey, pivSlots[slot], cert))
}

// failedAsManager is failed for a task that begins with the management key. It goes by
// text, since piv-go has no type for a failed authentication.
func (t task) failedAsManager(err error) error {
	if err == nil {
		return nil
	}
	failure := t.failed(err)
	connectionFailed := codeOf(err) != 0 || errors.Is(failure, ErrInterrupted)
	if connectionFailed || !strings.HasPrefix(err.Error(), "authenticating with management key") {
		return failure
	}
	// The first step needs no key, so it can only fail for want of a touch.
	if errors.Is(failure, ErrNotAllowed) && strings.Contains(err.Error(), "get auth challenge") {
		return errors.New("the management key wants a touch, and got none\n" +
			"run setup again, and touch the YubiKey while it blinks")
	}
	return ErrManagementKey
}
