package yubikey

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"slices"
	"time"

	"github.com/go-piv/piv-go/v2/piv"
)

// Sign sends only the signing command. The caller must verify the PIN first if the key needs it.
// Sign returns ErrNotAllowed both for a missing PIN and for a missed touch.
func (y *YubiKey) Sign(slot Slot, public crypto.PublicKey, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	switch public := public.(type) {
	case *rsa.PublicKey:
		if opts.HashFunc() == 0 {
			return y.signUnhashedRSA(slot, public, digest)
		}
	case *ecdsa.PublicKey:
		// The card needs a digest as long as the curve's size. piv-go truncates a longer one, but
		// does not pad a shorter one.
		if missing := public.Params().BitSize/8 - len(digest); missing > 0 {
			digest = append(make([]byte, missing), digest...)
		}
	}
	private, err := y.piv.PrivateKey(pivSlots[slot], public, piv.KeyAuth{PINPolicy: piv.PINPolicyNever})
	if err != nil {
		return nil, err
	}
	signer, ok := private.(crypto.Signer)
	if !ok {
		return nil, errors.New("this kind of key cannot sign")
	}
	signature, err := signer.Sign(rand.Reader, digest, opts)
	return signature, opSign.wrapError(err)
}

// minTouchAbort is longer than any signature takes, and shorter than the 10 s after which Windows
// aborts the wait for a touch.
const minTouchAbort = 8 * time.Second

// TouchCutOff reports whether err, from a Sign with a key that needs a touch, means that no touch
// came. Windows is reported to abort that wait after 10 s with a PC/SC error, before the card can
// refuse.
func TouchCutOff(err error, took time.Duration) bool {
	return errors.Is(err, ErrInterrupted) && took >= minTouchAbort
}

// signUnhashedRSA signs with PKCS #1 v1.5 without a DigestInfo. piv-go panics on such a request.
func (y *YubiKey) signUnhashedRSA(slot Slot, public *rsa.PublicKey, message []byte) ([]byte, error) {
	algorithm, ok := map[int]byte{2048: 0x07, 3072: 0x05, 4096: 0x16}[public.N.BitLen()]
	padding := public.Size() - len(message) - 3
	if !ok || padding < 8 {
		return nil, rsa.ErrMessageTooLong
	}
	block := slices.Concat([]byte{0, 1}, bytes.Repeat([]byte{0xff}, padding), []byte{0}, message)
	template := encodeLongTLV(0x7c, append([]byte{0x82, 0}, encodeLongTLV(0x81, block)...))
	response, err := sendCommand(y.handle, insAuthenticate, algorithm, byte(slot), template)
	return findTLV(findTLV(response, 0x7c), 0x82), opSign.wrapError(err)
}
