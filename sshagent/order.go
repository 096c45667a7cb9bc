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
	spare := sshdTries - fileTries - len(own)
	if !caller.HasChosenUs && caller.IsDiverted() {
		// This login has worked without the hardware keys, so they get only the tries that are left.
		return slices.Concat(own, firstAndNamed(slices.Concat(certificates, keys), max(0, spare-1), caller))
	}
	// One bare key always stays, for a host that has it in authorized_keys.
	keys = firstAndNamed(keys, max(1, spare-len(certificates)), caller)
	// However many keys the person has, the certificate gets a try.
	early := min(len(own), sshdTries-1)
	return slices.Concat(own[:early], certificates, own[early:], keys)
}

// onlyNamed does what IdentitiesOnly would have, had our block not turned it off. If a key file
// has no .pub, its key may be any of the others, and so those stay as far as they do no harm.
func onlyNamed(own []listed, caller sshconfig.Caller) []listed {
	named, complete := caller.NamedKeys()
	var kept, others []listed
	for _, k := range own {
		if k.isAmong(named) {
			kept = append(kept, k)
		} else if !complete {
			others = append(others, k)
		}
	}
	room := max(0, sshdTries-fileTries-len(kept))
	return append(kept, others[:min(len(others), room)]...)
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
func forAnyHost(hardware, own []listed) []listed {
	early := min(len(hardware), max(1, sshdTries-len(own)))
	return slices.Concat(hardware[:early], own, hardware[early:])
}

// likeliestFirst moves up the certificates for the proxy that the caller seems to be going through.
// That takes a look at the running processes, and so it is done only where the order can matter.
func likeliestFirst(ids []pivagent.Identity, caller sshconfig.Caller) []pivagent.Identity {
	const mostThatFit = sshdTries - fileTries
	proxies := make(map[string]bool)
	for _, id := range ids {
		if id.Login != nil {
			proxies[id.Login.Proxy] = true
		}
	}
	if len(ids) <= mostThatFit || len(proxies) < 2 {
		return ids
	}
	for _, proxy := range caller.LikelyProxies() {
		isOther := func(id pivagent.Identity) bool { return id.Login == nil || id.Login.Proxy != proxy }
		if likeliest := slices.DeleteFunc(slices.Clone(ids), isOther); len(likeliest) > 0 {
			return append(likeliest, ids...) // with repeats
		}
	}
	return ids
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
