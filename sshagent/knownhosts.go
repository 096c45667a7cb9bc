package sshagent

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha1"
	"encoding/base64"
	"os"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"
)

// hostName returns what known_hosts calls key, or "". The command line of the
// ssh that asks supplies guesses, since a hashed entry can only confirm a name.
func hostName(key ssh.PublicKey, files, args []string) string {
	guesses := guessHosts(args)
	if cert, ok := key.(*ssh.Certificate); ok {
		names := cert.ValidPrincipals
		if cert.CertType == ssh.HostCert && len(names) > 0 && len(knownAs(cert.SignatureKey, "cert-authority", files)) > 0 {
			name := names[max(0, slices.IndexFunc(names, func(n string) bool { return slices.Contains(guesses, n) }))]
			if new(ssh.CertChecker).CheckCert(name, cert) == nil {
				return name
			}
		}
		key = cert.Key
	}
	name := ""
	for _, entry := range knownAs(key, "", files) {
		for _, guess := range guesses {
			if entry == guess || hashes(entry, guess) {
				return guess
			}
		}
		if name == "" && !strings.ContainsAny(entry, "|*?!") {
			name = entry
		}
	}
	return name
}

// knownAs returns the host patterns of the lines that have key and marker.
func knownAs(key ssh.PublicKey, marker string, files []string) (patterns []string) {
	encoded := []byte(base64.StdEncoding.EncodeToString(key.Marshal()))
	for _, file := range files {
		content, _ := os.ReadFile(file)
		for line := range bytes.Lines(bytes.TrimPrefix(content, []byte("\ufeff"))) {
			if !bytes.Contains(line, encoded) {
				continue
			}
			m, hosts, k, _, _, err := ssh.ParseKnownHosts(line)
			if err == nil && m == marker && bytes.Equal(k.Marshal(), key.Marshal()) {
				patterns = append(patterns, hosts...)
			}
		}
	}
	return patterns
}

func guessHosts(args []string) (guesses []string) {
	port := ""
	for i, arg := range args {
		if p, ok := strings.CutPrefix(arg, "-p"); ok && port == "" {
			if port = p; p == "" && i+1 < len(args) {
				port = args[i+1]
			}
		}
	}
	for _, arg := range args {
		host := strings.ToLower(arg[strings.LastIndexByte(arg, '@')+1:])
		guesses = append(guesses, host)
		if port != "" {
			guesses = append(guesses, "["+host+"]:"+port)
		}
	}
	return guesses
}

// hashes reports whether entry is "|1|salt|HMAC-SHA1(salt, host)".
func hashes(entry, host string) bool {
	parts := strings.Split(entry, "|")
	if len(parts) != 4 || parts[1] != "1" {
		return false
	}
	salt, err := base64.StdEncoding.DecodeString(parts[2])
	mac := hmac.New(sha1.New, salt)
	mac.Write([]byte(host))
	return err == nil && base64.StdEncoding.EncodeToString(mac.Sum(nil)) == parts[3]
}
