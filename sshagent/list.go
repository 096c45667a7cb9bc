package sshagent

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

// maxListed is the most keys that OpenSSH's clients accept.
const maxListed = 2048

type listed struct {
	blob    []byte
	comment string
	spare   bool // the first to go if the answer is too long
}

func (c *client) list(ctx context.Context) []byte {
	if c.locked() {
		if c.path.destination() != nil {
			c.refuseWith(pivagent.ErrLocked)
		}
		return c.encodeList(nil)
	}
	own := distinct(append(c.addedKeys(), decodeList(c.relay(ctx, []byte{wire.ListRequest}, c.listTimeout()))...))
	agent, host := c.config.Agent, c.path.destination()
	if agent.Hides(c.origin()) {
		const why = "the hardware keys were hidden from a forwarded connection, because of --forwarding deny"
		c.refuse(pivagent.ForwardingDenied, why)
		return c.encodeList(own)
	}
	if host != nil {
		offer := agent.Offer(ctx, c.origin(), host)
		c.noteLogin(offer.InCluster)
		own = onlyNamed(own, c.access().login)
		if !offer.InCluster && len(own) > 0 && c.triesCertificatesFirst() {
			offer.Certificates = nil // or the host would see its name and roles, though one of the person's keys would do
		}
		return c.encodeList(distinct(forLogin(offer, own, c.picksByFile())))
	}
	ids := slices.DeleteFunc(agent.Identities(ctx), isOfFormerUser)
	if c.path.isForwarded {
		ids = keysFirst(ids)
	} else if !c.peer.Is("ssh-add", "ssh-keygen") { // which log in nowhere
		ids = likeliestFirst(ids, cmp.Or(c.access().login.Proxy, c.callers.recentProxy()))
	}
	own = onlyNamed(own, c.access().login)
	keys := forAnyHost(distinct(entries(ids)), own)
	if len(own) > 0 && c.mayPickFirstKey() {
		keys = slices.Insert(keys, 0, own[0])
	}
	return c.encodeList(distinct(keys))
}

// mayPickFirstKey reports whether the list may be for `ssh-add -L`, here or on a remote host. git can
// sign with the first key of that list, so the user's first key must keep its place.
func (c *client) mayPickFirstKey() bool {
	// ssh before 8.9 does not say that it forwards, but hwagent route announces its logins to nodes.
	mayBeForwarded := c.peer.Is("ssh") && !c.access().login.isTold
	return c.path.isForwarded || mayBeForwarded || c.peer.Is("ssh-add")
}

// listTimeout lets a caller's own agent ask to be unlocked, as a password manager does. The
// caller would have waited for that, while --upstream must not hold up every client.
func (c *client) listTimeout() time.Duration {
	if !c.access().isCallers {
		return quickTimeout
	}
	return slowTimeout
}

// picksByFile reports whether the caller is an ssh that says it will try only the keys which it names.
func (c *client) picksByFile() bool {
	return !c.path.isForwarded && c.peer.Is("ssh") && openssh.ParseCall(c.peer.Args).IdentitiesOnly
}

// triesCertificatesFirst reports whether the caller is an ssh that does so in whatever order they are listed.
// OpenSSH 10.2 keeps to the order, and 10.5 does not.
func (c *client) triesCertificatesFirst() bool {
	return !c.path.isForwarded && c.peer.Is("ssh") && c.peer.IsOpenSSHAfter(10, 2)
}

func isOfFormerUser(id pivagent.Identity) bool { return id.Login != nil && id.Login.Superseded }

func entries(ids []pivagent.Identity) (keys []listed) {
	for _, id := range ids {
		keys = append(keys, listed{id.Blob, comment(id), id.Login != nil})
	}
	return keys
}

func distinct(keys []listed) []listed {
	seen := make(map[string]bool, len(keys))
	return slices.DeleteFunc(keys, func(k listed) bool {
		twice := seen[string(k.blob)]
		seen[string(k.blob)] = true
		return twice
	})
}

// comment must not start with "teleport:", since tsh removes such entries.
func comment(id pivagent.Identity) string {
	where := fmt.Sprintf("YubiKey %d slot %02x", id.Serial, id.Slot)
	if id.Login == nil {
		return where
	}
	return fmt.Sprintf("%s: %s on %s", where, text.Clean(id.Login.User), text.Clean(id.Login.Cluster))
}

// encodeList drops the last certificates of a list that ssh would reject whole.
func (c *client) encodeList(keys []listed) []byte {
	size := func(k listed) int { return 8 + len(k.blob) + len(k.comment) }
	total, all := 5, len(keys)
	for _, k := range keys {
		total += size(k)
	}
	for _, anyKey := range []bool{false, true} {
		for i := len(keys) - 1; i >= 0 && (total > wire.MaxMessage || len(keys) > maxListed); i-- {
			if anyKey || keys[i].spare {
				total -= size(keys[i])
				keys = slices.Delete(keys, i, i+1)
			}
		}
	}
	if len(keys) < all {
		c.config.Logger.Warn("too many keys for one answer: some are not listed", "listed", len(keys), "of", all)
	}
	answer := binary.BigEndian.AppendUint32(append(make([]byte, 0, total), wire.ListAnswer), uint32(len(keys)))
	for _, k := range keys {
		answer = wire.AppendString(wire.AppendString(answer, k.blob), k.comment)
	}
	return answer
}

// decodeList reads another agent's answer without parsing its keys, which may be
// of kinds that we do not know.
func decodeList(answer []byte) (keys []listed) {
	if len(answer) < 5 || answer[0] != wire.ListAnswer {
		return nil
	}
	for rest := answer[5:]; len(keys) < maxListed; {
		blob, after, _ := wire.CutString(rest)
		comment, after, ok := wire.CutString(after)
		if !ok {
			break
		}
		keys, rest = append(keys, listed{blob: blob, comment: string(comment)}), after
	}
	return keys
}
