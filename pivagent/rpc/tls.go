package rpc

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"time"
)

// SocketName is the socket that tsh looks for in the agent folder.
const SocketName = "agent.sock"

// Files returns the files that must be in the socket's folder, by name. Both hold the server's
// certificate: tsh reads cert.pem, and RFD 199 specifies ca.pem.
func (s *Server) Files() map[string][]byte {
	cert := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: s.identity.Certificate[0]})
	return map[string][]byte{"cert.pem": cert, "ca.pem": cert}
}

// newIdentity makes a key and a certificate that is valid at any time, because an agent may start
// before the clock is set, and may run for months.
func newIdentity() (tls.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return tls.Certificate{}, err
	}
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: "hwagent"},
		DNSNames:    []string{"localhost"},
		NotBefore:   time.Unix(0, 0),
		NotAfter:    time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, err
}
