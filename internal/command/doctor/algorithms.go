package doctor

import (
	"slices"
	"strconv"
	"strings"

	"golang.org/x/crypto/ssh"

	"hwagent/certs"
	"hwagent/internal/openssh"
	"hwagent/internal/sshconfig"
	"hwagent/internal/text"
)

// algorithms names each of the person's settings with which ssh cannot log in to a cluster's nodes.
func (e *exam) algorithms(a sshconfig.Answer, cluster sshconfig.Cluster, logins []certs.Login, severity Severity) {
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
	var authorities, hostCertificates, ownCertificates []string
	for _, key := range cluster.HostCAs() {
		kind, _, _ := strings.Cut(key, " ")
		authorities = append(authorities, signaturesOf(kind)...)
	}
	// A node's key is of the same kind as its CA's in each of Teleport's suites, but older nodes keep theirs.
	ofOlderNodes := append([]string{ssh.KeyAlgoED25519, ssh.KeyAlgoECDSA256}, signaturesOf(ssh.KeyAlgoRSA)...)
	for _, algorithm := range slices.Concat(authorities, ofOlderNodes) {
		hostCertificates = append(hostCertificates, algorithm+certificateSuffix)
	}
	if len(logins) > 0 {
		for _, algorithm := range signaturesOf(logins[0].Certificate.Key.Type()) {
			ownCertificates = append(ownCertificates, algorithm+certificateSuffix)
		}
	}
	need("HostKeyAlgorithms", a.Value("hostkeyalgorithms"), "host certificates", hostCertificates)
	need("CASignatureAlgorithms", a.Value("casignaturealgorithms"), "the cluster's CA", authorities)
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

const (
	certificateSuffix = "-cert-v01@openssh.com"
	teleportsRSASize  = 2048
)

// signaturesOf returns the algorithms by which a kind of key signs.
func signaturesOf(kind string) []string {
	if kind == ssh.KeyAlgoRSA {
		return []string{ssh.KeyAlgoRSASHA512, ssh.KeyAlgoRSASHA256}
	}
	return []string{kind}
}
