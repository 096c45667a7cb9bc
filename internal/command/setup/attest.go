package setup

import (
	"bytes"
	"context"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"slices"

	"golang.org/x/crypto/ssh"

	"hwagent/certs"
	"hwagent/internal/card"
	"hwagent/internal/card/opencard"
	"hwagent/internal/platform/system"
	"hwagent/internal/text"
	"hwagent/internal/yubikey"
)

// A Query says what to attest.
type Query struct {
	Serial uint32              // 0 means the only card.
	Slot   yubikey.Slot        // 0 means every marked slot.
	Roots  []*x509.Certificate // nil means Yubico's roots.
	Logins []certs.Login
}

// A Proof is an attestation that has passed every check.
type Proof struct {
	*yubikey.Attestation
	Logins int // This is the number of unexpired logins with the attested key.
}

// Attest returns a proof for each slot that passes the checks. The error says why the other slots did not.
func Attest(ctx context.Context, q Query) (proofs []Proof, err error) {
	c, err := opencard.Find(ctx, q.Serial)
	if err != nil {
		return nil, err
	}
	for _, slot := range c.Slots {
		if slot.Slot != q.Slot && (q.Slot != 0 || !slot.Marked()) {
			continue
		}
		err = errors.Join(err, c.Use(ctx, func(y *yubikey.YubiKey) error {
			a, err := y.Attest(slot.Slot, q.Roots)
			if err != nil {
				return err
			}
			proof, err := checkAttestation(a, c, slot, q.Logins)
			if err == nil {
				proofs = append(proofs, proof)
			}
			return err
		}))
	}
	if err == nil && proofs == nil {
		err = fmt.Errorf("no slot of YubiKey %d is marked for Teleport\nname one with --slot", c.Serial)
	}
	return proofs, err
}

// checkAttestation checks that an attestation is for this card, slot and key, and that the unexpired logins
// that use the slot have the same key.
func checkAttestation(
	a *yubikey.Attestation, c opencard.Card, slot card.Contents, logins []certs.Login,
) (Proof, error) {
	otherCard := a.Serial != 0 && a.Serial != c.Serial // Before firmware 5, the serial number may be missing.
	otherKey := slot.Err == nil && !slot.Key.Is(a.Key.Public)
	if otherCard || a.Slot != slot.Slot || otherKey {
		return Proof{}, fmt.Errorf("slot %s: the attestation is for another card, slot or key", slot.Slot)
	}
	key, err := ssh.NewPublicKey(a.Key.Public)
	if err != nil {
		return Proof{}, fmt.Errorf("slot %s: its key cannot sign", slot.Slot)
	}
	proof := Proof{Attestation: a}
	for _, l := range loginsUsingSlot(logins, c, slot.Slot) {
		if !bytes.Equal(l.KeyBlob, key.Marshal()) {
			return Proof{}, fmt.Errorf("slot %s: the attested key is not the one in your login to %s\n"+
				"log in again: tsh logout%stsh login", slot.Slot, text.Clean(l.Cluster), system.Then)
		}
		proof.Logins++
	}
	return proof, nil
}

// loginsUsingSlot returns the unexpired logins whose key is in this slot of the card.
func loginsUsingSlot(logins []certs.Login, c opencard.Card, slot yubikey.Slot) []certs.Login {
	return slices.DeleteFunc(slices.Clone(logins), func(l certs.Login) bool {
		return l.Expired() || !l.In(c.Serial, uint8(slot))
	})
}

// A Statement is an attestation as Teleport's API writes it in JSON.
type Statement struct {
	YubiKey struct {
		SlotCert        []byte `json:"slotCert"`
		AttestationCert []byte `json:"attestationCert"`
	} `json:"yubikeyAttestationStatement"`
}

// Statement returns the attestation in the form that Teleport's API takes.
func (p Proof) Statement() Statement {
	var s Statement
	s.YubiKey.SlotCert = p.SlotCertificate.Raw
	s.YubiKey.AttestationCert = p.DeviceCertificate.Raw
	return s
}

// ReadRoots reads the PEM certificates in the files given with --roots. Each file must have at least one.
func ReadRoots(paths []string) (roots []*x509.Certificate, err error) {
	for _, path := range paths {
		content, err := os.ReadFile(path)
		if err != nil {
			return nil, fmt.Errorf("--roots: %w", err)
		}
		content = bytes.TrimPrefix(content, []byte("\ufeff")) // Skip a byte-order mark.
		before := len(roots)
		for block, rest := pem.Decode(content); block != nil; block, rest = pem.Decode(rest) {
			if cert, err := x509.ParseCertificate(block.Bytes); err == nil {
				roots = append(roots, cert)
			}
		}
		if len(roots) == before {
			return nil, fmt.Errorf("--roots: %s holds no PEM certificate", path)
		}
	}
	return roots, nil
}
