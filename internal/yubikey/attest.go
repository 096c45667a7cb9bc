package yubikey

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"strings"

	"github.com/go-piv/piv-go/v2/piv"
)

// An Attestation is a card's signed statement that it generated a key.
type Attestation struct {
	SlotCertificate, DeviceCertificate *x509.Certificate

	Serial   uint32
	Firmware Firmware
	Slot     Slot
	Key      Key
}

// Attest asks the card to attest a slot, and checks that the answer chains to
// roots, or to Yubico's if roots is nil.
func (y *YubiKey) Attest(slot Slot, roots []*x509.Certificate) (*Attestation, error) {
	slotCert, err := y.piv.Attest(pivSlots[slot])
	if errors.Is(err, piv.ErrNotFound) && statusOf(err) == 0 || statusOf(err) == statusNoReference {
		return nil, fmt.Errorf("slot %s cannot be attested: it is empty, or its key was imported\n"+
			"generate a key on the card: hwagent setup", slot)
	}
	if err != nil {
		return nil, opAttest.wrapError(err)
	}
	deviceCert, err := y.piv.AttestationCertificate()
	if errors.Is(err, piv.ErrNotFound) {
		return nil, errNoAttestationKey
	}
	if err != nil {
		return nil, opAttest.wrapError(err)
	}
	a, err := (&piv.Verifier{Roots: certPool(roots)}).Verify(deviceCert, slotCert)
	if err != nil {
		return nil, fmt.Errorf("slot %s: the attestation does not chain to a trusted root: %w\n"+
			"the card's certificate is issued by %q. Yubico publishes its newer issuers at\n"+
			"https://developers.yubico.com/PKI/yubico-intermediate.pem: download that, and give it with --roots\n"+
			"if the card has an attestation certificate of your own, give its issuer instead",
			slot, err, deviceCert.Issuer.CommonName)
	}
	return &Attestation{
		SlotCertificate:   slotCert,
		DeviceCertificate: deviceCert,
		Serial:            a.Serial,
		Firmware:          Firmware{a.Version.Major, a.Version.Minor, a.Version.Patch},
		Slot:              Slot(a.Slot.Key),
		Key: Key{
			Public: slotCert.PublicKey,
			PIN:    pinPolicies[a.PINPolicy],
			Touch:  touchPolicies[a.TouchPolicy],
		},
	}, nil
}

// certPool returns a pool that trusts each certificate as a root, so a bundle may hold
// intermediates. It returns nil if there are none.
func certPool(trusted []*x509.Certificate) (roots *x509.CertPool) {
	for _, cert := range trusted {
		// The root of Yubico's first cards allows no CA below it, although each card's attestation
		// certificate is one.
		if strings.HasPrefix(cert.Subject.CommonName, "Yubico U2F Root CA") {
			cert.MaxPathLen = 1
		}
		roots = cmp.Or(roots, x509.NewCertPool())
		roots.AddCert(cert)
	}
	return roots
}
