package service

import (
	"crypto/x509"
	"encoding/pem"
	"os"
	"path/filepath"

	"hwagent/internal/platform/socket"
	"hwagent/pivagent/rpc"
)

// removeStaleFiles removes the socket for tsh and the certificates next to it. An agent does that itself when
// it exits, but on Windows it can only be terminated. Teleport Connect uses the same file names, so the files
// are kept if another program created them, or if an agent answers on the socket.
func removeStaleFiles(dir string) error {
	path := filepath.Join(dir, rpc.SocketName)
	if _, alive := socket.Owner(path); alive {
		return nil
	}
	// cert.pem shows which program owns the socket. It is removed last, so that a failed cleanup can be repeated.
	cert, ca := filepath.Join(dir, "cert.pem"), filepath.Join(dir, "ca.pem")
	var stale []string
	if isHwagentCertificate(ca) {
		stale = append(stale, ca)
	}
	if isHwagentCertificate(cert) {
		// A .new file remains if the agent was stopped while it was writing a certificate.
		stale = append(stale, path, ca+".new", cert+".new", cert)
	}
	for _, file := range stale {
		if err := removeIfExists(file); err != nil {
			return err
		}
	}
	if stale != nil {
		_ = os.Remove(dir) // This fails if the folder has other files.
	}
	return nil
}

// isHwagentCertificate reports whether the PEM file at this path holds a certificate that hwagent generated.
func isHwagentCertificate(path string) bool {
	content, _ := os.ReadFile(path)
	block, _ := pem.Decode(content)
	if block == nil {
		return false
	}
	parsed, err := x509.ParseCertificate(block.Bytes)
	return err == nil && parsed.Subject.CommonName == "hwagent"
}
