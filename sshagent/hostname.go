package sshagent

import (
	"regexp"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"

	"hwagent/internal/openssh"
	"hwagent/internal/openssh/knownhosts"
)

// hostName returns what known_hosts calls key, or "". The command line of the
// ssh that asks supplies guesses, since a hashed entry can only confirm a name.
func hostName(key ssh.PublicKey, files, args []string) string {
	guesses := guessHosts(args)
	if cert, ok := key.(*ssh.Certificate); ok {
		if name := certifiedName(cert, files, guesses); name != "" {
			return name
		}
		key = cert.Key
	}
	name := ""
	for _, entry := range knownAs(key, files) {
		for _, guess := range guesses {
			if entry == guess || knownhosts.IsHashOf(entry, guess) {
				return guess
			}
		}
		if name == "" && !strings.ContainsAny(entry, "|*?!") {
			name = entry
		}
	}
	return name
}

// certifiedName returns a name of a valid host certificate whose CA one of the files knows, or "".
func certifiedName(cert *ssh.Certificate, files, guesses []string) string {
	isCA := func(e knownhosts.Entry) bool { return e.Marker == "cert-authority" }
	knowsCA := func(file string) bool { return slices.ContainsFunc(knownhosts.Find(file, cert.SignatureKey), isCA) }
	names := cert.ValidPrincipals
	if cert.CertType != ssh.HostCert || len(names) == 0 || !slices.ContainsFunc(files, knowsCA) {
		return ""
	}
	name := clearestName(names, guesses)
	if new(ssh.CertChecker).CheckCert(name, cert) != nil {
		return ""
	}
	return name
}

// nodeID is how the first names in a Teleport node's certificate begin.
var nodeID = regexp.MustCompile(`^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\b`)

// clearestName returns the name that was typed, or else the first that is no node's ID, or else the first.
func clearestName(names, guesses []string) string {
	for _, name := range names {
		if slices.Contains(guesses, strings.ToLower(name)) {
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

// knownAs returns the host patterns of the plain lines that have key.
func knownAs(key ssh.PublicKey, files []string) (patterns []string) {
	for _, file := range files {
		for _, entry := range knownhosts.Find(file, key) {
			if entry.Marker == "" {
				patterns = append(patterns, entry.Hosts...)
			}
		}
	}
	return patterns
}

func guessHosts(args []string) (guesses []string) {
	port := openssh.ParseCall(args).Port
	for _, arg := range args {
		host := strings.ToLower(arg[strings.LastIndexByte(arg, '@')+1:])
		guesses = append(guesses, host)
		if port != "" {
			guesses = append(guesses, "["+host+"]:"+port)
		}
	}
	return guesses
}
