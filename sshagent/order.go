package sshagent

import (
	"slices"

	"hwagent/internal/sshconfig"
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
func forLogin(offer pivagent.Offer, own []listed, caller sshconfig.Caller) []listed {
	certificates, keys := entries(offer.Certificates), entries(offer.Keys)
	if offer.InCluster {
		return slices.Concat(certificates, own, keys) // the lines of `tsh config` ask for a bare key
	}
	if caller.IdentitiesOnly {
		own = onlyNamed(own, caller)
	}
	spare := triesOf(caller) - fileTries - len(own)
	if caller.ForNode && spare < 2 { // it has offered the certificate already, unless that was renewed since
		certificates = nil
	}
	// One bare key always stays, for a host that has it in authorized_keys.
	keys = firstAndNamed(keys, max(1, spare-len(certificates)), caller)
	// However many keys the person has, the certificate gets a try.
	early := min(len(own), sshdTries-1)
	return slices.Concat(own[:early], certificates, own[early:], keys)
}

// triesOf returns the tries that a caller has left for the agent's keys and its files.
func triesOf(caller sshconfig.Caller) int {
	if caller.ForNode {
		return sshdTries - 1 // our block's CertificateFile goes first
	}
	return sshdTries
}

// onlyNamed does what IdentitiesOnly would have, had our block not turned it off.
func onlyNamed(own []listed, caller sshconfig.Caller) []listed {
	named, complete := caller.NamedKeys()
	return slices.DeleteFunc(own, func(k listed) bool { return complete && !k.isAmong(named) })
}

// firstAndNamed returns the first n keys, and those of the rest that the caller asks for by a file.
func firstAndNamed(keys []listed, n int, caller sshconfig.Caller) []listed {
	if len(keys) <= n {
		return keys
	}
	named, _ := caller.NamedKeys()
	rest := slices.DeleteFunc(slices.Clone(keys[n:]), func(k listed) bool { return !k.isAmong(named) })
	return slices.Concat(keys[:n], rest)
}

// forAnyHost is for a client that does not say where it goes, and may try each key in turn.
// The first hardware key stays first, and no more go before the person's own than leave those their tries.
func forAnyHost(hardware, own []listed, caller sshconfig.Caller) []listed {
	early := min(len(hardware), max(1, triesOf(caller)-len(own)))
	return slices.Concat(hardware[:early], own, hardware[early:])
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
