//go:build linux

package virtualkey

import (
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"time"
)

// An attester is the attestation key in slot f9, with its own root and intermediate CA.
type attester struct {
	root, intermediate, cert *x509.Certificate
	key                      crypto.Signer
}

func issue(template, parent *x509.Certificate, public crypto.PublicKey, by crypto.Signer) *x509.Certificate {
	template.NotBefore, template.NotAfter = time.Unix(0, 0), time.Date(2099, 1, 1, 0, 0, 0, 0, time.UTC)
	return must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, template, parent, public, by))))
}

func newAttester() *attester {
	authority := func(name string) *x509.Certificate {
		return &x509.Certificate{Subject: pkix.Name{CommonName: name}, IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign}
	}
	a := &attester{key: NewSigner(P256)}
	rootKey, root := NewSigner(P256), authority("Virtual PIV Root CA")
	a.root = issue(root, root, rootKey.Public(), rootKey)
	intermediateKey := NewSigner(P256)
	a.intermediate = issue(authority("Virtual PIV Attestation B2 1"), a.root, intermediateKey.Public(), rootKey)
	a.cert = issue(authority("Virtual PIV Attestation"), a.intermediate, a.key.Public(), intermediateKey)
	return a
}

// Authorities returns the root and the intermediate that the card's attestations chain to.
func (c *Card) Authorities() []*x509.Certificate {
	return []*x509.Certificate{c.attester.root, c.attester.intermediate}
}

// Attestation returns the two certificates of a slot's attestation statement.
func (c *Card) Attestation(slot byte) (slotCert, deviceCert []byte) {
	return c.attestation(slot, c.Key(slot)), c.attester.cert.Raw
}

func (c *Card) attestation(slot byte, key Key) []byte {
	yubico := func(id int, value []byte) pkix.Extension {
		return pkix.Extension{Id: asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 41482, 3, id}, Value: value}
	}
	return issue(&x509.Certificate{
		Subject: pkix.Name{CommonName: fmt.Sprintf("YubiKey PIV Attestation %02x", slot)},
		ExtraExtensions: []pkix.Extension{
			yubico(3, c.Firmware[:]), yubico(7, must(asn1.Marshal(int64(c.Serial)))), yubico(8, []byte{key.PIN, key.Touch}), yubico(9, []byte{1}),
		},
	}, c.attester.cert, key.Signer.Public(), c.attester.key).Raw
}

func (c *Card) attest(slot byte) ([]byte, uint16) {
	key, found := c.keys[slot]
	if !found || key.Imported {
		return nil, statusWrongData
	}
	if c.NoAttestation {
		return nil, statusNotSatisfied
	}
	start := time.Now()
	cert := c.attestation(slot, key)
	c.delay(c.Timings.Attest - time.Since(start))
	return cert, statusOK
}
