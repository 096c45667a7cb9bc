package service

import (
	"crypto/x509"
	"encoding/pem"
	"os"
	"path/filepath"

	"hwagent/internal/platform/socket"
	"hwagent/pivagent/rpc"
)

// sweep removes tsh's socket and the certificates beside it. An agent does that itself
// as it ends, but Windows can only terminate one. Teleport Connect uses the same
// names, so the files stay if another program made them, or if an agent answers there.
func sweep(dir string) error {
	path := filepath.Join(dir, rpc.SocketName)
	if _, alive := socket.Owner(path); alive {
		return nil
	}
	// cert.pem tells whose the socket is. It goes last, so that a sweep that fails can be repeated.
	cert, ca := filepath.Join(dir, "cert.pem"), filepath.Join(dir, "ca.pem")
	var ours []string
	if madeByUs(ca) {
		ours = append(ours, ca)
	}
	if madeByUs(cert) {
		ours = append(ours, path, ca+".new", cert+".new", cert) // .new: it was stopped while writing one
	}
	for _, file := range ours {
		if err := remove(file); err != nil {
			return err
		}
	}
	if ours != nil {
		_ = os.Remove(dir) // which fails if anything else is in it
	}
	return nil
}

func madeByUs(certificate string) bool {
	content, _ := os.ReadFile(certificate)
	block, _ := pem.Decode(content)
	if block == nil {
		return false
	}
	parsed, err := x509.ParseCertificate(block.Bytes)
	return err == nil && parsed.Subject.CommonName == "hwagent"
}
