package doctor

import (
	"slices"
	"strconv"
	"strings"

	"golang.org/x/crypto/ssh"

	"hwagent/certs"
	"hwagent/internal/openssh"
	"hwagent/internal/openssh/sshconfig"
	"hwagent/internal/teleport"
	"hwagent/internal/text"
)

// checkAlgorithms adds a finding for each of the user's settings that keeps ssh from logging in to a cluster's
// nodes.
func (e *examiner) checkAlgorithms(
	resolved sshconfig.ResolvedConfig, cluster teleport.Cluster, logins []certs.Login, severity Severity,
) {
	report := func(keyword, problem, value string) {
		name := text.Clean(cluster.Name)
		cause := "your " + keyword + " " + problem + ", so ssh cannot log in to the nodes of " + name
		fix := "add this above your other Host blocks: Host *." + name + ", and below it: " + keyword + " " + value
		e.addOnce(severity, "ssh-setting-shuts-out", cause, fix)
	}
	require := func(keyword, listed, what string, oneOf []string) {
		isAllowed := func(algorithm string) bool { return openssh.MatchList(strings.Split(listed, ","), algorithm) }
		if listed != "" && len(oneOf) > 0 && !slices.ContainsFunc(oneOf, isAllowed) {
			report(keyword, "excludes "+what, oneOf[0]+","+listed)
		}
	}
	var authorities, ownCertificates []string
	for _, key := range cluster.HostCAs() {
		keyType, _, _ := strings.Cut(key, " ")
		authorities = append(authorities, signatureAlgorithms(keyType)...)
	}
	if len(logins) > 0 {
		ownCertificates = certificateAlgorithms(signatureAlgorithms(logins[0].Certificate.Key.Type()))
	}
	hostCertificates := certificateAlgorithms(nodeKeyAlgorithms(authorities))
	require("HostKeyAlgorithms", resolved.Value("hostkeyalgorithms"), "host certificates", hostCertificates)
	require("KexAlgorithms", resolved.Value("kexalgorithms"), "Teleport's key exchanges", teleportKeyExchanges)
	require("Ciphers", resolved.Value("ciphers"), "Teleport's ciphers", teleportCiphers)
	// Before OpenSSH 8.5, this option was called PubkeyAcceptedKeyTypes.
	accepted := resolved.Value("pubkeyacceptedalgorithms") + resolved.Value("pubkeyacceptedkeytypes")
	require("PubkeyAcceptedAlgorithms", accepted, "your certificate", ownCertificates)
	require("PreferredAuthentications", resolved.Value("preferredauthentications"), "keys", []string{"publickey"})
	if openssh.IsNo(resolved.Value("pubkeyauthentication")) {
		report("PubkeyAuthentication", "excludes keys", "yes")
	}
	minRSASize, _ := strconv.Atoi(resolved.Value("requiredrsasize"))
	if minRSASize > teleportRSASize && slices.Contains(authorities, ssh.KeyAlgoRSASHA512) {
		report("RequiredRSASize", "excludes Teleport's RSA keys", strconv.Itoa(teleportRSASize))
	}
}

const teleportRSASize = 2048

// These are Teleport's default algorithms. Every release supports the first of each list, so the fix suggests it.
var (
	teleportKeyExchanges = []string{
		ssh.KeyExchangeCurve25519, "curve25519-sha256@libssh.org", ssh.KeyExchangeMLKEM768X25519,
		ssh.KeyExchangeECDHP256, ssh.KeyExchangeECDHP384, ssh.KeyExchangeECDHP521, ssh.KeyExchangeDH14SHA256,
	}
	teleportCiphers = []string{
		ssh.CipherAES128GCM, ssh.CipherAES256GCM, ssh.CipherChaCha20Poly1305,
		ssh.CipherAES128CTR, ssh.CipherAES192CTR, ssh.CipherAES256CTR,
	}
)

// nodeKeyAlgorithms returns the host key algorithms that nodes may have, given the algorithms of their CAs. It
// follows Teleport's signature suites: the legacy suite uses only RSA, and the others mix Ed25519 and ECDSA.
func nodeKeyAlgorithms(authorities []string) (algorithms []string) {
	for _, authority := range authorities {
		algorithms = append(algorithms, authority)
		if !slices.Contains(signatureAlgorithms(ssh.KeyAlgoRSA), authority) {
			algorithms = append(algorithms, ssh.KeyAlgoED25519, ssh.KeyAlgoECDSA256)
		}
	}
	return algorithms
}

func certificateAlgorithms(algorithms []string) (certificates []string) {
	for _, algorithm := range algorithms {
		certificates = append(certificates, algorithm+"-cert-v01@openssh.com")
	}
	return certificates
}

// signatureAlgorithms returns the signature algorithms for a key type.
func signatureAlgorithms(keyType string) []string {
	if keyType == ssh.KeyAlgoRSA {
		return []string{ssh.KeyAlgoRSASHA512, ssh.KeyAlgoRSASHA256}
	}
	return []string{keyType}
}
