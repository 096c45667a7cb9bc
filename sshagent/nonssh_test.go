package sshagent

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/asn1"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"math/big"
	mathrand "math/rand/v2"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

func TestNonSSHProtocolsAreRecognized(t *testing.T) {
	check := func(want string, data ...string) {
		t.Helper()
		for _, d := range data {
			if got := nonSSHProtocol([]byte(d)); got != want {
				t.Errorf("%q: got %q, want %q", d, got, want)
			}
		}
	}
	repeat := strings.Repeat
	check("TLS 1.3", repeat(" ", 64)+"TLS 1.3, client CertificateVerify\x00"+repeat("h", 32), repeat(" ", 64)+"Exported Authenticator\x00h")
	hello := "\x03\x03" + repeat("r", 32) + "\x00\x00\x02\xc0\x2b\x01\x00"
	check("TLS 1.2", "\x01\x00\x00\x29"+hello+"\x02\x00\x00\x00", "\x01\x00\x00\x29\x00\x00\x00\x00\x00\x00\x00\x29\xfe\xfd"+hello[2:],
		"\x01\x03\x03\x00\x03\x00\x00\x00\x10\x00\xc0\x2b"+repeat("c", 16)+repeat("m", 99),
		repeat("r", 64)+"\x03\x00\x1d\x20"+repeat("p", 32), repeat("r", 64)+"\x00\x02pp\x00\x01g\x00\x02yy")

	const header = `{"kid":"??>>~~","alg":"ES256"}`
	url, std := base64.RawURLEncoding.EncodeToString, base64.StdEncoding.EncodeToString
	wide, _ := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().Bytes([]byte(header))
	plain := url([]byte(header))
	for _, first := range []string{
		plain, std([]byte(header)), url([]byte(" \n{ \t" + `"\u0061lg" : "ES256"}`)), url([]byte("\ufeff" + header)), url(wide),
		"\r\n" + plain[:3] + "\n" + plain[3:], "\x00\x00\x00 !" + plain, "+/" + plain, "-" + std([]byte(header)), plain + "=",
	} {
		check("a JWT", first+".e30", first+".", first+".an unencoded payload")
	}

	check("a JWT", "."+plain, "e30."+plain, url([]byte(`{'alg':'ES256'}`))+".x", url([]byte(`{alg:ES256}`))+".x")

	key := ed25519.NewKeyFromSeed(make([]byte, 32))
	template := &x509.Certificate{SubjectKeyId: []byte{1}, KeyUsage: x509.KeyUsageCRLSign}
	certificate, err1 := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	request, err2 := x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{}, key)
	list, err3 := x509.CreateRevocationList(rand.Reader, &x509.RevocationList{Number: big.NewInt(1)}, template, key)
	if err := errors.Join(err1, err2, err3); err != nil {
		t.Fatal(err)
	}
	for _, der := range [][]byte{certificate, request, list} {
		var parts []asn1.RawValue
		if _, err := asn1.Unmarshal(der, &parts); err != nil {
			t.Fatal(err)
		}
		members := string(parts[0].Bytes)
		length := string(binary.BigEndian.AppendUint32(nil, uint32(len(members))))
		check("X.509", string(parts[0].FullBytes), "\x30\x84"+length+members, "\x30\x80"+members+"\x00\x00", "\x3f\x80\x10\x84"+length+members,
			"\x30\x84"+string(binary.BigEndian.AppendUint32(nil, uint32(len(members)+1)))+members+"\xff",
			"\x31\x84"+length+members, "\x30\x80\xa0\x80\x02\x01\x02\x00\x00"+members+"\x00\x00")
	}
	check("", "", "data", "example.com", "eyes.only", repeat(" ", 63)+"x", "0\x02hi", string(make([]byte, 64)), header)
}

func TestRandomChallengesAreNotRefused(t *testing.T) {
	source := mathrand.NewChaCha8([32]byte{1})
	random := mathrand.New(source)
	for range 20_000 {
		challenge := make([]byte, []int{16, 20, 32, 64, 128, 1 + random.IntN(1024)}[random.IntN(6)])
		_, _ = source.Read(challenge)
		id := string(challenge[:min(len(challenge), 64)])
		for _, data := range [][]byte{
			challenge, []byte(hex.EncodeToString([]byte(id)) + ".example.com"), []byte(base64.URLEncoding.EncodeToString([]byte(id)) + ".1"),
			loginData(id, "first.last", "publickey"), appendStrings([]byte("SSHSIG"), "file@example.com", "", "sha512", id),
		} {
			if use := nonSSHProtocol(data); use != "" {
				t.Fatalf("%x is taken for %s", data, use)
			}
		}
	}
}

func FuzzNonSSHProtocol(f *testing.F) {
	for _, seed := range []string{"", "\x3f\x80\x80", "\x30\xff", "\x30\x04\x02\x00\x02\x00", "\x1f\x00", "e30.e30"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var members []asn1.RawValue
		rest, err := asn1.Unmarshal(data, &members)
		if use := nonSSHProtocol(data); use == "" && err == nil && len(rest) == 0 && len(members) > 1 {
			t.Error("a sequence is signed")
		}
	})
}
