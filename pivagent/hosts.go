package pivagent

import (
	"bytes"
	"context"
	"slices"
	"time"

	"golang.org/x/crypto/ssh"

	"hwagent/certs"
)

// An Offer is what one host may be shown of the hardware keys, the likeliest first.
type Offer struct {
	// InCluster means that the host is certified by the host CA of a known cluster.
	InCluster bool
	// Certificates are those that the host's cluster accepts. Any other host gets
	// only the current one, since each shows a user's name and roles.
	Certificates []Identity
	Keys         []Identity // bare
}

// Offer is Identities for a login to the host with hostKey, which the caller has
// verified.
func (a *Agent) Offer(ctx context.Context, _ Origin, hostKey ssh.PublicKey) (offer Offer) {
	for start := time.Now(); !a.locked.Load(); {
		cards, logins, _ := a.survey(ctx)
		clusters := certs.ClustersOf(hostKey, logins)
		var since time.Time
		if slices.ContainsFunc(clusters, needsCard) {
			since = start
		}
		if offer = makeOffer(a.identities(cards, logins), clusters); len(offer.Certificates) > 0 || !awaitCards(ctx, cards, since) {
			return offer
		}
	}
	return Offer{}
}

func needsCard(c certs.Cluster) bool {
	return slices.ContainsFunc(c.Logins, func(l certs.Login) bool { return l.Hardware != nil && !l.Expired() })
}

func makeOffer(all []Identity, clusters []certs.Cluster) (offer Offer) {
	bare := max(0, slices.IndexFunc(all, func(id Identity) bool { return id.Login == nil }))
	offer = Offer{InCluster: len(clusters) > 0, Keys: all[bare:]}
	if !offer.InCluster {
		offer.Certificates = all[:min(bare, 1)]
	}
	for _, cluster := range clusters {
		for _, login := range cluster.Logins {
			if i := slices.IndexFunc(all, func(id Identity) bool { return bytes.Equal(id.Blob, login.Blob) }); i >= 0 {
				offer.Certificates = append(offer.Certificates, all[i])
			}
		}
	}
	if len(offer.Certificates) > 0 {
		i := slices.IndexFunc(offer.Keys, func(id Identity) bool { return bytes.Equal(id.Blob, offer.Certificates[0].Login.KeyBlob) })
		offer.Keys = slices.Concat(offer.Keys[i:i+1], offer.Keys[:i], offer.Keys[i+1:])
	}
	return offer
}
