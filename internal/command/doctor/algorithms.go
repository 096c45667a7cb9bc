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

// algorithms names each of the person's settings with which ssh cannot log in to a cluster's nodes.
func (e *exam) algorithms(a sshconfig.ResolvedConfig, cluster teleport.Cluster, logins []certs.Login, severity Severity) {
	report := func(keyword, problem, value string) {
		name := text.Clean(cluster.Name)
		cause := "your " + keyword + " " + problem + ", so ssh cannot log in to the nodes of " + name
		fix := "put this first among your own lines: Host *." + name + ", and below it: " + keyword + " " + value
		e.once(severity, "ssh-setting-shuts-out", cause, fix)
	}
	need := func(keyword, listed, what string, oneOf []string) {
		isAllowed := func(algorithm string) bool { return openssh.MatchList(strings.Split(listed, ","), algorithm) }
		if listed != "" && len(oneOf) > 0 && !slices.ContainsFunc(oneOf, isAllowed) {
			report(keyword, "shuts out "+what, oneOf[0]+","+listed)
		}
	}
	var authorities, ownCertificates []string
	for _, key := range cluster.HostCAs() {
		kind, _, _ := strings.Cut(key, " ")
		authorities = append(authorities, signaturesOf(kind)...)
	}
	if len(logins) > 0 {
		ownCertificates = certificatesOf(signaturesOf(logins[0].Certificate.Key.Type()))
	}
	need("HostKeyAlgorithms", a.Value("hostkeyalgorithms"), "host certificates", certificatesOf(nodeKeysUnder(authorities)))
	need("KexAlgorithms", a.Value("kexalgorithms"), "Teleport's key exchanges", teleportsKeyExchanges)
	need("Ciphers", a.Value("ciphers"), "Teleport's ciphers", teleportsCiphers)
	// Before OpenSSH 8.5, this one had the second name.
	accepted := a.Value("pubkeyacceptedalgorithms") + a.Value("pubkeyacceptedkeytypes")
	need("PubkeyAcceptedAlgorithms", accepted, "your certificate", ownCertificates)
	need("PreferredAuthentications", a.Value("preferredauthentications"), "keys", []string{"publickey"})
	if openssh.IsNo(a.Value("pubkeyauthentication")) {
		report("PubkeyAuthentication", "shuts out keys", "yes")
	}
	least, _ := strconv.Atoi(a.Value("requiredrsasize"))
	if least > teleportsRSASize && slices.Contains(authorities, ssh.KeyAlgoRSASHA512) {
		report("RequiredRSASize", "shuts out Teleport's RSA keys", strconv.Itoa(teleportsRSASize))
	}
}

const teleportsRSASize = 2048

// Teleport's defaults, with one that every release has first.
var (
	teleportsKeyExchanges = []string{
		ssh.KeyExchangeCurve25519, "curve25519-sha256@libssh.org", ssh.KeyExchangeMLKEM768X25519,
		ssh.KeyExchangeECDHP256, ssh.KeyExchangeECDHP384, ssh.KeyExchangeECDHP521, ssh.KeyExchangeDH14SHA256,
	}
	teleportsCiphers = []string{
		ssh.CipherAES128GCM, ssh.CipherAES256GCM, ssh.CipherChaCha20Poly1305,
		ssh.CipherAES128CTR, ssh.CipherAES192CTR, ssh.CipherAES256CTR,
	}
)

// nodeKeysUnder goes by Teleport's suites. The legacy one has RSA throughout. The others have no RSA, and mix the two other kinds.
func nodeKeysUnder(authorities []string) (algorithms []string) {
	for _, authority := range authorities {
		algorithms = append(algorithms, authority)
		if !slices.Contains(signaturesOf(ssh.KeyAlgoRSA), authority) {
			algorithms = append(algorithms, ssh.KeyAlgoED25519, ssh.KeyAlgoECDSA256)
		}
	}
	return algorithms
}

func certificatesOf(algorithms []string) (certificates []string) {
	for _, algorithm := range algorithms {
		certificates = append(certificates, algorithm+"-cert-v01@openssh.com")
	}
	return certificates
}

// signaturesOf returns the algorithms by which a kind of key signs.
func signaturesOf(kind string) []string {
	if kind == ssh.KeyAlgoRSA {
		return []string{ssh.KeyAlgoRSASHA512, ssh.KeyAlgoRSASHA256}
	}
	return []string{kind}
}
