//go:build linux

package e2e

import (
	"crypto/ecdsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"testing"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

func (w *world) pivTool(args ...string) string {
	w.t.Helper()
	return w.Run("yubico-piv-tool", append([]string{"--reader", testbed.ReaderNames[testbed.USB1]}, args...)...)
}

func TestYubicoPIVToolDrivesTheVirtualKey(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{Firmware: [3]byte{5, 4, 3}}, virtualkey.Key{})
	w.Has(w.pivTool("-a", "status"), "5.4.3", "12345678", "Slot 9e", "O=teleport", "PIN tries left:\t3")
	w.Has(w.pivTool("-a", "attest", "-s", "9e"), "BEGIN CERTIFICATE")

	w.Has(w.pivTool("-a", "generate", "-s", "9a", "-A", "ECCP384", "--pin-policy", "always", "--touch-policy", "cached"), "BEGIN PUBLIC KEY")
	key := w.card.Key(0x9a)
	equal(t, "policies", [2]byte{key.PIN, key.Touch}, [2]byte{virtualkey.PINAlways, virtualkey.TouchCached})

	for range 3 {
		w.Try("yubico-piv-tool", "-r", "YubiKey 00 00", "-a", "verify-pin", "-P", "000000")
	}
	equal(t, "tries", w.card.Tries(), 0)
	w.pivTool("-a", "unblock-pin", "-P", "12345678", "-N", "135790")
	w.pivTool("-a", "verify-pin", "-P", "135790")

	w.Write(w.Path("message"), []byte("hello"))
	w.pivTool("-a", "verify-pin", "-P", "135790", "--sign", "-s", "9e", "-A", "ECCP256", "-i", "message", "-o", "signature")
	digest := sha256.Sum256([]byte("hello"))
	public, _ := w.key.Public().(*ecdsa.PublicKey)
	equal(t, "verifies", ecdsa.VerifyASN1(public, digest[:], []byte(w.read(w.Path("signature")))), true)
}

func TestYkcs11SignsWithTheVirtualKey(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{Firmware: [3]byte{5, 4, 3}}, virtualkey.Key{})
	w.card.SetCertificate(w.key.ID, nil, false)
	w.Check(testbed.SignSSH(w.Ykcs11Agent(), w.key.SSH()))
	equal(t, "signatures on the card", count(w.card.Log(), virtualkey.Command.IsSignature), 1)
}

func (w *world) writePEMBundle(name string, certs ...*x509.Certificate) string {
	var content []byte
	for _, cert := range certs {
		content = append(fmt.Appendln(content, cert.Subject), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Raw})...)
	}
	w.Write(w.Path(name), content)
	return w.Path(name)
}

// writeRoots writes the card's attestation CAs to a file, and returns its path.
func (w *world) writeRoots() string { return w.writePEMBundle("roots.pem", w.card.Authorities()...) }

func TestShippedBinaryHasNoVirtualKeyAndLittleOfTeleport(t *testing.T) {
	w := newWorld(t)
	cmd := w.Command("go", "list", "-deps", "hwagent/cmd/hwagent")
	cmd.Env = nil
	cmd.Dir = testbed.Root()
	deps, err := cmd.Output()
	w.Check(err)
	w.Has(string(deps), "hardwarekeyagent/v1")
	w.Lacks(string(deps), "virtualkey", "testbed", "teleport/api/utils", "teleport/api/types")
}
