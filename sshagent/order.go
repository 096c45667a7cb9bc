package sshagent

import (
	"slices"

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
func forLogin(offer pivagent.Offer, own []listed) []listed {
	certificates, keys := entries(offer.Certificates), entries(offer.Keys)
	if offer.InCluster {
		return slices.Concat(certificates, own, keys) // the lines of `tsh config` ask for a bare key
	}
	// One bare key always stays, for a host that has it in authorized_keys.
	keys = keys[:min(len(keys), max(1, sshdTries-fileTries-len(own)-len(certificates)))]
	// However many keys the person has, the certificate gets a try.
	early := min(len(own), sshdTries-1)
	return slices.Concat(own[:early], certificates, own[early:], keys)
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
