package sshagent

import (
	"regexp"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"

	"hwagent/internal/openssh"
	"hwagent/internal/openssh/knownhosts"
)

// hostName returns the name that the known_hosts files have for key, or "". args is the command line of the
// requesting ssh. It supplies candidate names, because a hashed entry can only confirm a name.
func hostName(key ssh.PublicKey, files, args []string) string {
	candidates := candidateHosts(args)
	if cert, ok := key.(*ssh.Certificate); ok {
		if name := certifiedName(cert, files, candidates); name != "" {
			return name
		}
		key = cert.Key
	}
	name := ""
	for _, entry := range knownHostsPatterns(key, files) {
		for _, candidate := range candidates {
			if entry == candidate || knownhosts.IsHashOf(entry, candidate) {
				return candidate
			}
		}
		if name == "" && !strings.ContainsAny(entry, "|*?!") {
			name = entry
		}
	}
	return name
}

// certifiedName returns a principal of cert if it is a valid host certificate from a CA in files, or else "".
func certifiedName(cert *ssh.Certificate, files, candidates []string) string {
	isCA := func(e knownhosts.Entry) bool { return e.Marker == "cert-authority" }
	knowsCA := func(file string) bool { return slices.ContainsFunc(knownhosts.Find(file, cert.SignatureKey), isCA) }
	names := cert.ValidPrincipals
	if cert.CertType != ssh.HostCert || len(names) == 0 || !slices.ContainsFunc(files, knowsCA) {
		return ""
	}
	name := bestPrincipal(names, candidates)
	if new(ssh.CertChecker).CheckCert(name, cert) != nil {
		return ""
	}
	return name
}

// nodeID matches the UUID that starts the first principals in a Teleport node's certificate.
var nodeID = regexp.MustCompile(`^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\b`)

// bestPrincipal returns the name that the user typed, or else the first that is not a node ID, or else the first.
func bestPrincipal(names, candidates []string) string {
	for _, name := range names {
		if slices.Contains(candidates, strings.ToLower(name)) {
			return name
		}
	}
	for _, name := range names {
		if !nodeID.MatchString(name) {
			return name
		}
	}
	return names[0]
}

// knownHostsPatterns returns the host patterns of the lines that have key and no marker.
func knownHostsPatterns(key ssh.PublicKey, files []string) (patterns []string) {
	for _, file := range files {
		for _, entry := range knownhosts.Find(file, key) {
			if entry.Marker == "" {
				patterns = append(patterns, entry.Hosts...)
			}
		}
	}
	return patterns
}

// candidateHosts treats each of ssh's arguments as a possible host, and returns it in the forms of known_hosts.
func candidateHosts(args []string) (candidates []string) {
	port := openssh.ParseCall(args).Port
	for _, arg := range args {
		host := strings.ToLower(arg[strings.LastIndexByte(arg, '@')+1:])
		candidates = append(candidates, host)
		if port != "" {
			candidates = append(candidates, "["+host+"]:"+port)
		}
	}
	return candidates
}
