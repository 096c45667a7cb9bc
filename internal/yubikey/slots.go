package yubikey

import (
	"bytes"
	"compress/gzip"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/go-piv/piv-go/v2/piv"
)

const maxCertificateSize = 64 << 10 // the size limit after decompression

var (
	pivSlots = map[Slot]piv.Slot{
		0x9a: piv.SlotAuthentication, 0x9c: piv.SlotSignature,
		0x9d: piv.SlotKeyManagement, 0x9e: piv.SlotCardAuthentication,
	}
	// piv-go numbers both kinds of policy as the card does.
	pinPolicies   = map[piv.PINPolicy]Policy{1: Never, 2: Once, 3: Always, 4: Fingerprint, 5: Fingerprint}
	touchPolicies = map[piv.TouchPolicy]Policy{1: Never, 2: Always, 3: Cached}

	oidPolicies = asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 41482, 3, 8}
)

// Certificate returns a slot's certificate, or nil. Unlike piv-go, it can read compressed
// certificates.
func (y *YubiKey) Certificate(slot Slot) (*x509.Certificate, error) {
	id := pivSlots[slot].Object
	tag := []byte{0x5c, 3, byte(id >> 16), byte(id >> 8), byte(id)}
	apdu := slices.Concat([]byte{0, insGetData, 0x3f, 0xff, 5}, tag)
	// An extended APDU gets the certificate in one response, as in ykman. An NFC reader may not
	// support that.
	if y.usb && y.Firmware().atLeast(5, 0, 0) {
		apdu = slices.Concat([]byte{0, insGetData, 0x3f, 0xff, 0, 0, 5}, tag, []byte{0, 0})
	}
	object, err := transmit(y.handle, apdu)
	if statusOf(err) == statusNoObject {
		return nil, nil
	}
	if err != nil {
		return nil, opRead.wrapError(err)
	}
	cert, err := parseCertificateObject(object)
	if err != nil {
		return nil, fmt.Errorf("its certificate cannot be read: %w", err)
	}
	return cert, nil
}

func parseCertificateObject(object []byte) (*x509.Certificate, error) {
	content := findTLV(object, 0x53)
	if content != nil && len(content) == 0 {
		return nil, nil // Some tools delete a certificate by writing an empty object.
	}
	der := findTLV(content, 0x70)
	if info := findTLV(content, 0x71); len(info) == 1 && info[0]&1 != 0 {
		r, err := gzip.NewReader(bytes.NewReader(der))
		if err != nil {
			return nil, err
		}
		der, err = io.ReadAll(io.LimitReader(r, maxCertificateSize))
		if err != nil {
			return nil, err
		}
	}
	return x509.ParseCertificate(der)
}

// Key describes the key in a slot. Before firmware 5.3 it takes 100 ms or more.
func (y *YubiKey) Key(slot Slot) (Key, error) {
	if !y.Firmware().HasMetadata() {
		return y.attestedKey(slot)
	}
	info, err := y.piv.KeyInfo(pivSlots[slot])
	if errors.Is(err, piv.ErrNotFound) {
		return Key{}, nil
	}
	if err != nil {
		return Key{}, opRead.wrapError(err)
	}
	return Key{
		Public:   info.PublicKey,
		Imported: info.Origin == piv.OriginImported,
		PIN:      pinPolicies[info.PINPolicy],
		Touch:    touchPolicies[info.TouchPolicy],
	}, nil
}

// attestedKey reads a key and its policies from the slot's attestation. It does not verify the
// attestation's signature, and so trusts the card just as GET METADATA does.
func (y *YubiKey) attestedKey(slot Slot) (Key, error) {
	cert, err := y.piv.Attest(pivSlots[slot])
	cannotAttest := statusOf(err) == statusNoCommand || statusOf(err) == statusConditions
	if errors.Is(err, piv.ErrNotFound) || cannotAttest {
		return Key{Untold: true}, nil
	}
	if err != nil {
		return Key{}, opRead.wrapError(err)
	}
	key := Key{Public: cert.PublicKey}
	for _, e := range cert.Extensions {
		if e.Id.Equal(oidPolicies) && len(e.Value) == 2 {
			key.PIN = pinPolicies[piv.PINPolicy(e.Value[0])]
			key.Touch = touchPolicies[piv.TouchPolicy(e.Value[1])]
		}
	}
	return key, nil
}
