//go:build linux

package virtualkey

import (
	"bytes"
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"math/big"
	"time"
)

// These are the key algorithms, numbered as on the card.
const (
	RSA2048 = 0x07
	RSA3072 = 0x05
	RSA4096 = 0x16
	P256    = 0x11
	P384    = 0x14
	Ed25519 = 0xe0
)

// NewSigner makes a key, or returns nil for an unknown algorithm.
func NewSigner(algorithm byte) crypto.Signer {
	switch algorithm {
	case P256:
		return must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	case P384:
		return must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader))
	case RSA2048, RSA3072, RSA4096:
		return must(rsa.GenerateKey(rand.Reader, map[byte]int{RSA2048: 2048, RSA3072: 3072, RSA4096: 4096}[algorithm]))
	case Ed25519:
		return ed25519.NewKeyFromSeed([]byte(rand.Text() + rand.Text())[:ed25519.SeedSize])
	}
	return nil
}

type mustResult interface {
	*ecdsa.PrivateKey | *rsa.PrivateKey | *x509.Certificate | []byte
}

// must panics on an error that only a bug in this package can cause.
func must[T mustResult](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func encodePublic(public crypto.PublicKey) (algorithm byte, encoded []byte) {
	switch public := public.(type) {
	case *ecdsa.PublicKey:
		return map[int]byte{256: P256, 384: P384}[public.Params().BitSize], tlv(0x86, must(public.Bytes()))
	case *rsa.PublicKey:
		return map[int]byte{2048: RSA2048, 3072: RSA3072, 4096: RSA4096}[public.N.BitLen()],
			append(tlv(0x81, public.N.Bytes()), tlv(0x82, big.NewInt(int64(public.E)).Bytes())...)
	case ed25519.PublicKey:
		return Ed25519, tlv(0x86, public)
	}
	return 0, nil
}

func (c *Card) generate(slot byte, data []byte) ([]byte, uint16) {
	if !c.admin {
		return nil, statusNotAllowed
	}
	fields := parseTLV(parseTLV(data)[0xac])
	setting := func(tag, fallback byte) byte { return cmp.Or(append(bytes.Clone(fields[tag]), 0)[0], fallback) }
	defaultPIN := cmp.Or(map[byte]byte{0x9c: PINAlways, 0x9e: PINNever}[slot], PINOnce)
	algorithm := setting(0x80, 0)
	if !c.isAtLeast5(7) && (algorithm == RSA3072 || algorithm == RSA4096 || algorithm == Ed25519) {
		return nil, statusWrongData
	}
	key := Key{Signer: NewSigner(algorithm), PIN: setting(0xaa, defaultPIN), Touch: setting(0xab, TouchNever)}
	if key.Signer == nil {
		return nil, statusWrongData
	}
	if c.FIPS && (key.PIN == PINNever || c.pin.String() == factoryPIN || c.puk.String() == factoryPUK || bytes.Equal(c.managementKey, factoryManagementKey())) {
		return nil, statusNotSatisfied
	}
	c.keys[slot] = key
	_, public := encodePublic(key.Signer.Public())
	return tlv(0x7f49, public), statusOK
}

func (c *Card) sign(cmd Command, data []byte, justVerified bool) ([]byte, uint16) {
	key, found := c.keys[cmd.P2]
	if !found {
		return nil, statusWrongData
	}
	if algorithm, _ := encodePublic(key.Signer.Public()); algorithm != cmd.P1 {
		return nil, statusWrongData
	}
	locked := (key.PIN != PINNever && !c.verified) || (key.PIN == PINAlways && !justVerified)
	if locked && !c.TouchFirst {
		return nil, statusNotAllowed
	}
	touched := c.awaitTouch(key)
	if !touched && c.TouchTimeoutTruncates {
		return nil, noResponse
	}
	if !touched || locked {
		return nil, statusNotAllowed
	}
	start := time.Now()
	signature := rawSign(key.Signer, parseTLV(parseTLV(data)[0x7c])[0x81])
	if signature == nil {
		return nil, statusWrongData
	}
	c.delay(c.Timings.Sign - time.Since(start))
	return tlv(0x7c, tlv(0x82, signature)), statusOK
}

// rawSign signs input without padding or hashing it, as a card does. It returns nil if the size is wrong.
func rawSign(signer crypto.Signer, input []byte) []byte {
	switch key := signer.(type) {
	case *rsa.PrivateKey:
		if len(input) == key.Size() {
			return new(big.Int).Exp(new(big.Int).SetBytes(input), key.D, key.N).FillBytes(make([]byte, key.Size()))
		}
	case *ecdsa.PrivateKey:
		if len(input) > 0 && len(input) <= key.Params().BitSize/8 {
			return must(ecdsa.SignASN1(rand.Reader, key, input))
		}
	case ed25519.PrivateKey:
		return ed25519.Sign(key, input)
	}
	return nil
}

// awaitTouch reports whether the key's touch policy is satisfied, and waits for a touch if it needs one.
func (c *Card) awaitTouch(key Key) bool {
	if key.Touch == TouchNever || (key.Touch == TouchCached && time.Since(c.touched) < touchCacheTime) {
		return true
	}
	onTouch, start := c.onTouch, time.Now()
	c.mu.Unlock()
	touched := onTouch == nil || onTouch()
	c.mu.Lock()
	if touched {
		c.touched = time.Now()
	} else {
		c.delay(c.TouchTimeout - time.Since(start))
	}
	return touched
}
