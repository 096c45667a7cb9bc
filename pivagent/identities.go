package pivagent

import (
	"bytes"
	"context"
	"slices"
	"time"

	"golang.org/x/crypto/ssh"

	"hwagent/certs"
	"hwagent/internal/card"
	"hwagent/internal/platform/clock"
)

// A Key is the key in a marked slot.
type Key struct {
	Serial    uint32
	Slot      uint8
	PublicKey ssh.PublicKey
}

// An Identity is a key as an SSH client sees it: with one login's certificate,
// or bare.
type Identity struct {
	Key
	Blob  []byte       // the certificate or bare key, in SSH wire format
	Login *certs.Login // nil for the bare key
	// TTL is the login's. For the bare key it is the shortest of its logins', or that of the last one to end.
	TTL time.Duration
	// HasLogin is set for a bare key that has an unexpired certificate.
	HasLogin bool
}

// Identities returns the unexpired certificates of all marked slots, the current
// profile's first, and then each bare key. It never prompts and never fails:
// without a card, there are none.
func (a *Agent) Identities(ctx context.Context) []Identity {
	if a.Suspended() {
		return nil
	}
	for {
		cards, logins, _ := a.survey(ctx)
		if ids := a.identities(cards, logins); len(ids) > 0 || !awaitCards(ctx, cards, time.Time{}) {
			return ids
		}
	}
}

// awaitCards pauses, and reports true, if a card that is taken up with something
// else is still worth waiting for: as long as a signature would, from its
// insertion or from since. A program that keeps it for good thus delays no listing.
func awaitCards(ctx context.Context, cards []card.Card, since time.Time) bool {
	worthWaiting := func(c card.Card) bool {
		waited := min(time.Since(c.Inserted), time.Since(since))
		return c.Unsettled() && waited < card.BusyWait
	}
	if !slices.ContainsFunc(cards, worthWaiting) {
		return false
	}
	return clock.Sleep(ctx, 4*card.BusyRetry) == nil
}

// survey reads the homes, and then the cards if a login may have changed them.
func (a *Agent) survey(ctx context.Context) ([]card.Card, []certs.Login, error) {
	logins, version := a.logins.Logins()
	if a.homesVersion.Load() != version {
		a.cards.Invalidate()
		a.homesVersion.Store(version)
	}
	cards, err := a.cards.Cards(ctx)
	return cards, logins, err
}

func (a *Agent) identities(cards []card.Card, logins []certs.Login) []Identity {
	var bare, certified []Identity
	listed := make(map[string]bool)
	for _, c := range cards {
		for _, slot := range c.Slots {
			for _, key := range exposedKeys(c.Serial, slot, logins) {
				if blob := key.Marshal(); !listed[string(blob)] {
					listed[string(blob)] = true
					bare = append(bare, Identity{Key: Key{c.Serial, uint8(slot.Slot), key}, Blob: blob, TTL: -1})
				}
			}
		}
	}
	for i := range logins {
		login := &logins[i]
		k := slices.IndexFunc(bare, func(b Identity) bool { return bytes.Equal(b.Blob, login.KeyBlob) })
		if k < 0 || login.Expired() {
			continue
		}
		bare[k].HasLogin = true
		ttl := a.limit(login.PINCacheTTL)
		if bare[k].TTL < 0 || ttl < bare[k].TTL {
			bare[k].TTL = ttl
		}
		if !listed[string(login.Blob)] {
			listed[string(login.Blob)] = true
			certified = append(certified, Identity{Key: bare[k].Key, Blob: login.Blob, Login: login, TTL: ttl})
		}
	}
	for k := range bare {
		if bare[k].TTL < 0 {
			bare[k].TTL = a.limit(lastTTL(logins, bare[k].Blob))
		}
	}
	return append(certified, bare...)
}

// lastTTL is for a key whose logins have all ended. It is what the cluster of the last one had set, or nil.
func lastTTL(logins []certs.Login, key []byte) (ttl *time.Duration) {
	var ended time.Time
	for _, l := range logins {
		if bytes.Equal(l.KeyBlob, key) && l.Expires().After(ended) {
			ttl, ended = l.PINCacheTTL, l.Expires()
		}
	}
	return ttl
}

// limit applies the default and the ceiling to a TTL.
func (a *Agent) limit(ttl *time.Duration) time.Duration {
	if ttl == nil {
		ttl = &a.config.DefaultTTL
	}
	return min(*ttl, a.config.MaxTTL)
}

// exposedKeys returns the key of a marked slot. Where the card does not tell it,
// they are the keys that the logins place there.
func exposedKeys(serial uint32, c card.Contents, logins []certs.Login) []ssh.PublicKey {
	if c.Err != nil || !c.Marked() {
		return nil
	}
	var keys []ssh.PublicKey
	if key, err := ssh.NewPublicKey(c.Key.Public); err == nil {
		keys = append(keys, key)
	}
	for _, login := range logins {
		if c.Key.Untold && login.In(serial, uint8(c.Slot)) {
			keys = append(keys, login.Certificate.Key)
		}
	}
	return keys
}
