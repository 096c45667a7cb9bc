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

// Sign sends the signing command and nothing else: the PIN is the caller's job.
// It returns ErrNotAllowed for a missing PIN and a missed touch alike.
func (y *YubiKey) Sign(slot Slot, public crypto.PublicKey, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	switch public := public.(type) {
	case *rsa.PublicKey:
		if opts.HashFunc() == 0 {
			return y.signUnhashedRSA(slot, public, digest)
		}
	case *ecdsa.PublicKey:
		// The card wants as many bytes as the curve has. piv-go only cuts.
		if short := public.Params().BitSize/8 - len(digest); short > 0 {
			digest = append(make([]byte, short), digest...)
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
	return signature, signing.failed(err)
}

// touchCutOff is longer than any signature takes, and shorter than the 10 s below.
const touchCutOff = 8 * time.Second

// TouchCutOff reports whether Sign, for a key that wants a touch, failed with err because
// none came. Windows is reported to end that wait after 10 s with a PC/SC error, before
// the card can refuse.
func TouchCutOff(err error, took time.Duration) bool {
	return errors.Is(err, ErrInterrupted) && took >= touchCutOff
}

// signUnhashedRSA is PKCS #1 v1.5 without a DigestInfo, on which piv-go panics.
func (y *YubiKey) signUnhashedRSA(slot Slot, public *rsa.PublicKey, message []byte) ([]byte, error) {
	algorithm, ok := map[int]byte{2048: 0x07, 3072: 0x05, 4096: 0x16}[public.N.BitLen()]
	padding := public.Size() - len(message) - 3
	if !ok || padding < 8 {
		return nil, rsa.ErrMessageTooLong
	}
	block := slices.Concat([]byte{0, 1}, bytes.Repeat([]byte{0xff}, padding), []byte{0}, message)
	template := longField(0x7c, append([]byte{0x82, 0}, longField(0x81, block)...))
	answer, err := command(y.handle, insAuthenticate, algorithm, byte(slot), template)
	return field(field(answer, 0x7c), 0x82), signing.failed(err)
}
