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

// An Identity is a key as an SSH client sees it: either with one login's certificate, or as a plain
// key.
type Identity struct {
	Key
	Blob  []byte       // the certificate or plain key, in SSH wire format
	Login *certs.Login // nil for a plain key
	// TTL is the login's PIN cache TTL. For a plain key it is the shortest TTL of the key's
	// unexpired logins. If all have expired, it is the TTL of the last one to expire.
	TTL time.Duration
	// HasLogin is set for a plain key that has an unexpired certificate.
	HasLogin bool
}

// Identities returns the unexpired certificates of all marked slots, with the current profile's
// first, and then each plain key. It never prompts and never fails: without a card, the list is
// empty.
func (a *Agent) Identities(ctx context.Context) []Identity {
	if a.Suspended() {
		return nil
	}
	for {
		cards, logins, _ := a.cardsAndLogins(ctx)
		ids := a.identities(cards, logins)
		if len(ids) > 0 || !awaitCards(ctx, cards, time.Time{}) {
			return ids
		}
	}
}

// awaitCards sleeps briefly and reports true if a busy card is still worth waiting for. It waits as
// long as a signature would, counted from the card's insertion or from since, whichever is later. A
// program that holds the card permanently therefore does not delay every listing.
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

// cardsAndLogins reads the tsh homes and returns the cards and the logins. If the homes have
// changed, it reads the cards again, because a login can change a slot.
func (a *Agent) cardsAndLogins(ctx context.Context) ([]card.Card, []certs.Login, error) {
	logins, version := a.logins.Logins()
	if a.homesVersion.Load() != version {
		a.cards.Invalidate()
		a.homesVersion.Store(version)
	}
	cards, err := a.cards.Cards(ctx)
	return cards, logins, err
}

// identities matches logins to the keys in marked slots. It returns the certificates first, and
// then the plain keys.
func (a *Agent) identities(cards []card.Card, logins []certs.Login) []Identity {
	var plain, certified []Identity
	listed := make(map[string]bool)
	for _, c := range cards {
		for _, slot := range c.Slots {
			for _, key := range exposedKeys(c.Serial, slot, logins) {
				if blob := key.Marshal(); !listed[string(blob)] {
					listed[string(blob)] = true
					plain = append(plain, Identity{Key: Key{c.Serial, uint8(slot.Slot), key}, Blob: blob, TTL: -1})
				}
			}
		}
	}
	for i := range logins {
		login := &logins[i]
		k := slices.IndexFunc(plain, func(b Identity) bool { return bytes.Equal(b.Blob, login.KeyBlob) })
		if k < 0 || login.Expired() {
			continue
		}
		plain[k].HasLogin = true
		ttl := a.effectiveTTL(login.PINCacheTTL)
		if plain[k].TTL < 0 || ttl < plain[k].TTL {
			plain[k].TTL = ttl
		}
		if !listed[string(login.Blob)] {
			listed[string(login.Blob)] = true
			certified = append(certified, Identity{Key: plain[k].Key, Blob: login.Blob, Login: login, TTL: ttl})
		}
	}
	for k := range plain {
		if plain[k].TTL < 0 {
			plain[k].TTL = a.effectiveTTL(lastTTL(logins, plain[k].Blob))
		}
	}
	return append(certified, plain...)
}

// lastTTL returns the TTL of the key's last login to expire, or nil. It is used for a key whose
// logins have all expired.
func lastTTL(logins []certs.Login, key []byte) (ttl *time.Duration) {
	var ended time.Time
	for _, l := range logins {
		if bytes.Equal(l.KeyBlob, key) && l.Expires().After(ended) {
			ttl, ended = l.PINCacheTTL, l.Expires()
		}
	}
	return ttl
}

// effectiveTTL applies the default and the ceiling to a TTL.
func (a *Agent) effectiveTTL(ttl *time.Duration) time.Duration {
	if ttl == nil {
		ttl = &a.config.DefaultTTL
	}
	return min(*ttl, a.config.MaxTTL)
}

// exposedKeys returns the key of a marked slot. If the card does not report the key, it returns the
// keys of the logins that name this slot.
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
