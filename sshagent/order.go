package sshagent

import (
	"slices"
	"strings"

	"hwagent/pivagent"
)

const (
	// maxAuthTries is the default of sshd's MaxAuthTries.
	maxAuthTries = 6
	// keyFileTries is how many tries are left for ssh's default key files, which it tries after the agent's keys.
	keyFileTries = 2
)

// orderForLogin merges the hardware keys that a host is offered with the user's software keys, in the order in
// which ssh should try them.
func orderForLogin(offer pivagent.Offer, userKeys []listEntry, identitiesOnly bool) []listEntry {
	certificates, keys := toEntries(offer.Certificates), toEntries(offer.Keys)
	if offer.InCluster {
		return slices.Concat(certificates, userKeys, keys) // The configuration from `tsh config` needs a bare key.
	}
	if !identitiesOnly {
		// One bare key always stays, for a host that has it in authorized_keys.
		spareTries := maxAuthTries - keyFileTries - len(userKeys) - len(certificates)
		keys = toEntries(limitBareKeys(offer, max(1, spareTries)))
	}
	// The certificate gets a try, however many keys the user has.
	early := min(len(userKeys), maxAuthTries-1)
	return slices.Concat(userKeys[:early], certificates, userKeys[early:], keys)
}

// applyIdentitiesOnly removes the keys that the user's IdentitiesOnly setting would have excluded, had the
// generated configuration not turned it off. A software key from tsh stays, because the node expects it.
func applyIdentitiesOnly(userKeys []listEntry, info caller) []listEntry {
	if !info.IdentitiesOnly {
		return userKeys
	}
	return slices.DeleteFunc(userKeys, func(k listEntry) bool {
		isSameKey := func(blob []byte) bool { return fingerprint(blob) == fingerprint(k.blob) }
		isNamed := slices.ContainsFunc(info.Named, isSameKey)
		return !isNamed && !strings.HasPrefix(k.comment, "teleport:")
	})
}

// limitBareKeys returns the first n bare keys, and any later ones that have a valid login. ssh needs the latter to
// use a CertificateFile.
func limitBareKeys(offer pivagent.Offer, n int) (keys []pivagent.Identity) {
	for i, key := range offer.Keys {
		if i < n || key.HasLogin {
			keys = append(keys, key)
		}
	}
	return keys
}

// orderForUnknownHost orders the keys for a client that names no host, and may try each key in turn. The first
// hardware key stays first. More go before the user's keys only while those still fit in maxAuthTries.
func orderForUnknownHost(hardware, userKeys []listEntry) []listEntry {
	early := min(len(hardware), max(1, maxAuthTries-len(userKeys)))
	return slices.Concat(hardware[:early], userKeys, hardware[early:])
}

// proxyCertificatesFirst moves the certificates for proxy to the front, if the list is long enough for the order
// to matter. The result may contain duplicates.
func proxyCertificatesFirst(ids []pivagent.Identity, proxy string) []pivagent.Identity {
	if len(ids) <= maxAuthTries-keyFileTries {
		return ids
	}
	isOther := func(id pivagent.Identity) bool { return id.Login == nil || id.Login.Proxy != proxy }
	return append(slices.DeleteFunc(slices.Clone(ids), isOther), ids...)
}

// bareKeysFirst puts each bare key before its first certificate, because pam_ssh_agent_auth fails on a P-256 key
// that it has already seen in a certificate. The result may contain duplicates.
func bareKeysFirst(ids []pivagent.Identity) (ordered []pivagent.Identity) {
	for _, id := range ids {
		if id.Login != nil {
			ordered = append(ordered, pivagent.Identity{Key: id.Key, Blob: id.Login.KeyBlob})
		}
		ordered = append(ordered, id)
	}
	return ordered
}
