package sshagent

import (
	"slices"
	"strings"

	"hwagent/pivagent"
)

const (
	// sshdTries is the default of sshd's MaxAuthTries.
	sshdTries = 6
	// fileTries are left for ssh's default key files, which it tries after the agent's keys.
	fileTries = 2
)

// forLogin puts a host's offer and the person's own keys in the order in which
// ssh should try them.
func forLogin(offer pivagent.Offer, own []listed, picksByFile bool) []listed {
	certificates, keys := entries(offer.Certificates), entries(offer.Keys)
	if offer.InCluster {
		return slices.Concat(certificates, own, keys) // the lines of `tsh config` ask for a bare key
	}
	if !picksByFile {
		// One bare key always stays, for a host that has it in authorized_keys.
		keys = entries(firstAndCertified(offer, max(1, sshdTries-fileTries-len(own)-len(certificates))))
	}
	// However many keys the person has, the certificate gets a try.
	early := min(len(own), sshdTries-1)
	return slices.Concat(own[:early], certificates, own[early:], keys)
}

// onlyNamed does what IdentitiesOnly would have, had our lines not turned it off.
// A software key of tsh's stays, since it is what the node wants.
func onlyNamed(own []listed, who caller) []listed {
	if !who.IdentitiesOnly {
		return own
	}
	return slices.DeleteFunc(own, func(k listed) bool {
		isNamed := slices.ContainsFunc(who.Named, func(blob []byte) bool { return fingerprint(blob) == fingerprint(k.blob) })
		return !isNamed && !strings.HasPrefix(k.comment, "teleport:")
	})
}

// firstAndCertified returns the first n bare keys, and those of the rest that have a valid login.
// ssh needs these to use a CertificateFile.
func firstAndCertified(offer pivagent.Offer, n int) (keys []pivagent.Identity) {
	for i, key := range offer.Keys {
		if i < n || key.HasLogin {
			keys = append(keys, key)
		}
	}
	return keys
}

// forAnyHost is for a client that does not say where it goes, and may try each key in turn.
// The first hardware key stays first, and no more go before the person's own than leave those their tries.
func forAnyHost(hardware, own []listed) []listed {
	early := min(len(hardware), max(1, sshdTries-len(own)))
	return slices.Concat(hardware[:early], own, hardware[early:])
}

// likeliestFirst moves up the certificates for the proxy that the caller is going through, where the order can matter.
func likeliestFirst(ids []pivagent.Identity, proxy string) []pivagent.Identity {
	if len(ids) <= sshdTries-fileTries {
		return ids
	}
	isOther := func(id pivagent.Identity) bool { return id.Login == nil || id.Login.Proxy != proxy }
	return append(slices.DeleteFunc(slices.Clone(ids), isOther), ids...) // with repeats
}

// keysFirst moves each bare key before its first certificate. pam_ssh_agent_auth
// fails on a P-256 key that it has already seen in a certificate.
func keysFirst(ids []pivagent.Identity) (ordered []pivagent.Identity) {
	for _, id := range ids {
		if id.Login != nil {
			ordered = append(ordered, pivagent.Identity{Key: id.Key, Blob: id.Login.KeyBlob})
		}
		ordered = append(ordered, id)
	}
	return ordered // with repeats
}
