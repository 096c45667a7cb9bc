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

// FactoryCodes reports whether the PIN and the PUK still have their factory values and are not
// blocked. It needs firmware that supports GET METADATA.
func (y *YubiKey) FactoryCodes() (pin, puk bool, err error) {
	pin, err = y.isFactoryCode(refPIN)
	if err != nil {
		return false, false, opRead.wrapError(err)
	}
	puk, err = y.isFactoryCode(refPUK)
	if s := statusOf(err); s == statusNoReference || s == statusNoCommand {
		return pin, false, nil // A YubiKey Bio has no PUK.
	}
	return pin, puk, opRead.wrapError(err)
}

func (y *YubiKey) isFactoryCode(ref byte) (bool, error) {
	metadata, err := sendCommand(y.handle, insGetMetadata, 0, ref, nil)
	flag, counters := findTLV(metadata, 0x05), findTLV(metadata, 0x06)
	unchanged := len(flag) == 1 && flag[0] != 0
	usable := len(counters) == 2 && counters[1] > 0
	return unchanged && usable, err
}

// ReplaceFactoryPIN changes the PIN from its factory value. It spends a try if the PIN was already
// changed.
func (y *YubiKey) ReplaceFactoryPIN(pin string) error {
	return opChangeCode.wrapError(y.piv.SetPIN(FactoryPIN, pin))
}

// ReplaceFactoryPUK changes the PUK from its factory value. It spends a try if the PUK was already
// changed.
func (y *YubiKey) ReplaceFactoryPUK(puk string) error {
	return opChangeCode.wrapError(y.piv.SetPUK(FactoryPUK, puk))
}

// StoredManagementKey returns the PIN-protected management key that is stored on the card.
func (y *YubiKey) StoredManagementKey(pin string) ([]byte, error) {
	metadata, err := y.piv.Metadata(pin)
	if err != nil {
		return nil, opRead.wrapError(err)
	}
	if metadata.ManagementKey == nil {
		return nil, errors.New("the card has no PIN-protected management key\n" +
			"if it is derived from the PIN, replace it: " + replaceManagementKey)
	}
	return *metadata.ManagementKey, nil
}

// ManagementTouch reports whether the management key is known to need a touch.
func (y *YubiKey) ManagementTouch() bool {
	const refManagementKey = 0x9b
	metadata, _ := sendCommand(y.handle, insGetMetadata, 0, refManagementKey, nil)
	policies := findTLV(metadata, 0x02)
	return len(policies) == 2 && policies[1] > 1
}

// Generate replaces the slot's key with one like tsh's: P-256, with PIN policy "once" if pin is
// set, and touch policy "cached" if touch is set.
func (y *YubiKey) Generate(managementKey []byte, slot Slot, pin, touch bool) error {
	key := piv.Key{Algorithm: piv.AlgorithmEC256, PINPolicy: piv.PINPolicyNever, TouchPolicy: piv.TouchPolicyNever}
	if pin {
		key.PINPolicy = piv.PINPolicyOnce
	}
	if touch {
		key.TouchPolicy = piv.TouchPolicyCached
	}
	_, err := y.piv.GenerateKey(managementKey, pivSlots[slot], key)
	return opGenerate.wrapManagementError(err)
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
	cert.Raw, err = x509.CreateCertificate(rand.Reader, cert, cert, throwaway.Public(), throwaway)
	if err != nil {
		return err
	}
	return opMark.wrapManagementError(y.piv.SetCertificate(managementKey, pivSlots[slot], cert))
}

// wrapManagementError is like wrapError, for an operation that first authenticates with the
// management key. It matches the error's text, because piv-go has no type for a failed
// authentication.
func (op operation) wrapManagementError(err error) error {
	if err == nil {
		return nil
	}
	failure := op.wrapError(err)
	connectionFailed := pcscCodeOf(err) != 0 || errors.Is(failure, ErrInterrupted)
	if connectionFailed || !strings.HasPrefix(err.Error(), "authenticating with management key") {
		return failure
	}
	// The first step needs no key, so only a missed touch can make it fail.
	if errors.Is(failure, ErrNotAllowed) && strings.Contains(err.Error(), "get auth challenge") {
		return errors.New("the management key requires a touch, and the YubiKey was not touched\n" +
			"run setup again, and touch the YubiKey while it blinks")
	}
	return ErrManagementKey
}
