package sshagent

// This file builds the list of keys for a connection. access.go has decided which software keys it may see
// (userKeys below). The hardware keys come from pivagent, and depend on the first row that matches:
//
//	the agent is locked                     no keys of any kind
//	forwarded, under --forwarding deny      no hardware keys
//	a login to a node of a known cluster    that cluster's certificate (for a leaf, also the root's), and the bare keys
//	a login to any other host               the current certificate, and as many bare keys as orderForLogin allows
//	no bind names a host to log in to       all unexpired certificates of the current users, and the bare keys
//
// A host is a node if the host key in the session bind is certified by a known cluster's host CA. Any other
// host gets no certificate if the user has software keys and ssh would try the certificate before them.
// These limits apply to the list only: sign.go accepts any hardware key, subject to --forwarding.

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"hwagent/internal/openssh"
	"hwagent/internal/openssh/wire"
	"hwagent/internal/text"
	"hwagent/pivagent"
)

// maxListedKeys is the largest number of keys that OpenSSH's clients accept.
const maxListedKeys = 2048

// A listEntry is one key or certificate in a list reply.
type listEntry struct {
	blob          []byte
	comment       string
	isCertificate bool // true for a hardware key's certificate; these are dropped first if the reply is too long
}

func (c *client) list(ctx context.Context) []byte {
	if c.locked() {
		if c.path.destination() != nil {
			c.refuseWith(pivagent.ErrLocked)
		}
		return c.encodeList(nil)
	}
	addedKeys := c.addedKeys()
	upstreamReply := c.relay(ctx, []byte{wire.ListRequest}, c.listTimeout())
	userKeys := deduplicate(append(addedKeys, decodeList(upstreamReply)...))
	agent, host := c.config.Agent, c.path.destination()
	if agent.Hides(c.origin()) {
		const why = "the hardware keys were hidden from a forwarded connection, because of --forwarding deny"
		c.refuse(pivagent.ForwardingDenied, why)
		return c.encodeList(userKeys)
	}
	if host != nil {
		offer := agent.Offer(ctx, c.origin(), host)
		c.recordSession(offer.InCluster)
		userKeys = applyIdentitiesOnly(userKeys, c.access().login)
		if !offer.InCluster && len(userKeys) > 0 && c.triesCertificatesFirst() {
			// The host would see the user name and roles in the certificate, even if one of the user's keys would
			// do.
			offer.Certificates = nil
		}
		keys := orderForLogin(offer, userKeys, c.hasIdentitiesOnlyOption())
		return c.encodeList(deduplicate(keys))
	}
	ids := slices.DeleteFunc(agent.Identities(ctx), isSuperseded)
	if c.path.isForwarded {
		ids = bareKeysFirst(ids)
	} else if !c.peer.Is("ssh-add", "ssh-keygen") { // Those two never log in.
		proxy := cmp.Or(c.access().login.Proxy, c.callers.recentProxy())
		ids = proxyCertificatesFirst(ids, proxy)
	}
	userKeys = applyIdentitiesOnly(userKeys, c.access().login)
	keys := orderForUnknownHost(deduplicate(toEntries(ids)), userKeys)
	if len(userKeys) > 0 && c.mayPickFirstKey() {
		keys = slices.Insert(keys, 0, userKeys[0])
	}
	return c.encodeList(deduplicate(keys))
}

// mayPickFirstKey reports whether the list may be for `ssh-add -L`, here or on a remote host. git can
// sign with the first key of that list, so the user's first key must keep its place.
func (c *client) mayPickFirstKey() bool {
	// Before OpenSSH 8.9, ssh does not say that a connection is forwarded. A login to a node always has
	// an intent, so an ssh connection without one may be forwarded.
	mayBeForwarded := c.peer.Is("ssh") && !c.access().login.hasIntent
	return c.path.isForwarded || mayBeForwarded || c.peer.Is("ssh-add")
}

// listTimeout returns how long to wait for the other agent's list. The original agent gets time to ask the user to
// unlock it, as a password manager does, because the caller would have waited for that anyway. --upstream gets
// little, because it must not delay every client.
func (c *client) listTimeout() time.Duration {
	if !c.access().isOriginalAgent {
		return quickTimeout
	}
	return slowTimeout
}

// hasIdentitiesOnlyOption reports whether the caller is a local ssh with IdentitiesOnly on its command line. Such
// an ssh tries only the keys that it is configured with.
func (c *client) hasIdentitiesOnlyOption() bool {
	return !c.path.isForwarded && c.peer.Is("ssh") && openssh.ParseCall(c.peer.Args).IdentitiesOnly
}

// triesCertificatesFirst reports whether the caller is a local ssh that tries certificates before other keys,
// regardless of the list's order. OpenSSH 10.2 keeps the order, and 10.5 does not.
func (c *client) triesCertificatesFirst() bool {
	return !c.path.isForwarded && c.peer.Is("ssh") && c.peer.IsOpenSSHAfter(10, 2)
}

// isSuperseded reports whether id is a certificate of a user other than its proxy's current one.
func isSuperseded(id pivagent.Identity) bool { return id.Login != nil && id.Login.Superseded }

func toEntries(ids []pivagent.Identity) (keys []listEntry) {
	for _, id := range ids {
		keys = append(keys, listEntry{id.Blob, identityComment(id), id.Login != nil})
	}
	return keys
}

// deduplicate keeps the first occurrence of each key.
func deduplicate(keys []listEntry) []listEntry {
	seen := make(map[string]bool, len(keys))
	return slices.DeleteFunc(keys, func(k listEntry) bool {
		isDuplicate := seen[string(k.blob)]
		seen[string(k.blob)] = true
		return isDuplicate
	})
}

// identityComment returns the comment that is listed with id. It must not start with "teleport:", because tsh
// removes such entries.
func identityComment(id pivagent.Identity) string {
	where := fmt.Sprintf("YubiKey %d slot %02x", id.Serial, id.Slot)
	if id.Login == nil {
		return where
	}
	return fmt.Sprintf("%s: %s on %s", where, text.Clean(id.Login.User), text.Clean(id.Login.Cluster))
}

// encodeList encodes a list reply. ssh rejects an oversized list entirely, so entries are dropped from the end
// until it fits: first certificates, and then any key.
func (c *client) encodeList(keys []listEntry) []byte {
	size := func(k listEntry) int { return 8 + len(k.blob) + len(k.comment) }
	total, all := 5, len(keys)
	for _, k := range keys {
		total += size(k)
	}
	for _, anyKey := range []bool{false, true} {
		for i := len(keys) - 1; i >= 0 && (total > wire.MaxMessage || len(keys) > maxListedKeys); i-- {
			if anyKey || keys[i].isCertificate {
				total -= size(keys[i])
				keys = slices.Delete(keys, i, i+1)
			}
		}
	}
	if len(keys) < all {
		c.config.Logger.Warn("too many keys for one answer: some are not listed", "listed", len(keys), "of", all)
	}
	reply := binary.BigEndian.AppendUint32(append(make([]byte, 0, total), wire.ListAnswer), uint32(len(keys)))
	for _, k := range keys {
		reply = wire.AppendString(wire.AppendString(reply, k.blob), k.comment)
	}
	return reply
}

// decodeList decodes another agent's list reply. It does not parse the keys, which may be of unknown types.
func decodeList(reply []byte) (keys []listEntry) {
	if len(reply) < 5 || reply[0] != wire.ListAnswer {
		return nil
	}
	for rest := reply[5:]; len(keys) < maxListedKeys; {
		blob, after, _ := wire.CutString(rest)
		comment, after, ok := wire.CutString(after)
		if !ok {
			break
		}
		keys, rest = append(keys, listEntry{blob: blob, comment: string(comment)}), after
	}
	return keys
}
