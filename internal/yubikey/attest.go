package yubikey

import (
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/go-piv/piv-go/v2/piv"
)

// An Attestation is a card's signed word that it made a key.
type Attestation struct {
	SlotCertificate, DeviceCertificate *x509.Certificate

	Serial   uint32
	Firmware Firmware
	Slot     Slot
	Key      Key
}

// Attest asks the card to attest a slot, and checks that the answer chains to
// roots, or to Yubico's if roots is nil.
func (y *YubiKey) Attest(slot Slot, roots *x509.CertPool) (*Attestation, error) {
	slotCert, err := y.piv.Attest(pivSlots[slot])
	if errors.Is(err, piv.ErrNotFound) {
		return nil, fmt.Errorf("slot %s cannot be attested: it is empty, or its key was imported", slot)
	}
	if err != nil {
		return nil, typed(err)
	}
	deviceCert, err := y.piv.AttestationCertificate()
	if err != nil {
		return nil, fmt.Errorf("reading the card's attestation certificate: %w", typed(err))
	}
	a, err := (&piv.Verifier{Roots: roots}).Verify(deviceCert, slotCert)
	if err != nil {
		return nil, fmt.Errorf("slot %s: the attestation does not chain to a trusted root: %w\n"+
			"if the card has an attestation certificate of your own, give its root with --roots", slot, err)
	}
	return &Attestation{
		SlotCertificate: slotCert, DeviceCertificate: deviceCert,
		Serial: a.Serial, Firmware: Firmware{a.Version.Major, a.Version.Minor, a.Version.Patch}, Slot: Slot(a.Slot.Key),
		Key: Key{Public: slotCert.PublicKey, PIN: pinPolicies[a.PINPolicy], Touch: touchPolicies[a.TouchPolicy]},
	}, nil
}
