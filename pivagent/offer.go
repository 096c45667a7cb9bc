package pivagent

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"golang.org/x/crypto/ssh"

	"hwagent/certs"
	"hwagent/internal/card"
	"hwagent/internal/text"
	"hwagent/internal/yubikey"
)

// An Offer lists the hardware keys and certificates that one host may see. Those that it is most
// likely to accept come first.
type Offer struct {
	// InCluster means that the host is certified by the host CA of a known cluster.
	InCluster bool
	// Certificates are those that the host's cluster accepts. A host outside the clusters gets only
	// the current one, because each certificate reveals a user's name and roles.
	Certificates []Identity
	// Keys are the plain public keys, without certificates.
	Keys []Identity
}

// Offer is like Identities, for a login to the host with hostKey. The caller must have verified
// that key. If the host is in a cluster but there is no certificate to offer it, Offer records the
// reason.
func (a *Agent) Offer(ctx context.Context, o Origin, hostKey ssh.PublicKey) (offer Offer) {
	for start := time.Now(); !a.suspended.Load(); {
		cards, logins, err := a.cardsAndLogins(ctx)
		// A host is offered only the certificates of tsh's current user.
		logins = slices.DeleteFunc(logins, func(l certs.Login) bool { return l.Superseded })
		clusters := certs.ClustersOf(hostKey, logins)
		var since time.Time
		if slices.ContainsFunc(clusters, needsCard) {
			since = start
		}
		offer = makeOffer(a.identities(cards, logins), clusters)
		if len(offer.Certificates) > 0 {
			return offer
		}
		if !awaitCards(ctx, cards, since) {
			if err := whyNoCertificate(clusters, cards, err); err != nil {
				a.Record(Use{Origin: o, Started: start, Err: err})
			}
			return offer
		}
	}
	return Offer{}
}

// needsCard reports whether c has an unexpired login with a hardware key.
func needsCard(c certs.Cluster) bool {
	return slices.ContainsFunc(c.Logins, func(l certs.Login) bool { return l.Hardware != nil && !l.Expired() })
}

// whyNoCertificate explains why the clusters' hosts are offered no certificate. It returns nil
// unless one of the clusters has a login with a hardware key.
func whyNoCertificate(clusters []certs.Cluster, cards []card.Card, serviceErr error) (why error) {
	for _, cluster := range clusters {
		for _, l := range cluster.Logins {
			if l.Hardware == nil {
				continue
			}
			if !l.Expired() {
				return toRefusal(whyNoKey(l, cards, serviceErr), l.Hardware.Serial)
			}
			why = cmp.Or(why, loginExpiredError(l))
		}
	}
	return why
}

func loginExpiredError(l certs.Login) error {
	ago := text.Duration(time.Since(l.Expires()))
	proxyFlag := text.ShellWord("--proxy=" + text.Clean(cmp.Or(l.ProxyAddr, l.Proxy)))
	return refuse(LoginExpired,
		fmt.Sprintf("your login to %s expired %s ago\nrenew it: hwagent login %s", text.Clean(l.Cluster), ago, proxyFlag))
}

// whyNoKey says why a valid login's key is not listed.
func whyNoKey(l certs.Login, cards []card.Card, serviceErr error) error {
	notOnCard := refuse(UnknownKey, "the YubiKey does not have the key of your login to "+text.Clean(l.Cluster)+
		" in a marked slot\nsee: hwagent doctor")
	why := cmp.Or(serviceErr, yubikey.ErrAbsent)
	for _, c := range cards {
		mayBeTheCard := c.Serial == 0 && c.Unsettled()
		if c.Serial == l.Hardware.Serial || mayBeTheCard {
			why = cmp.Or(c.Err, notOnCard)
		}
	}
	return why
}

// makeOffer selects and orders the identities for a host of the given clusters. In all, the
// certificates come before the plain keys.
func makeOffer(all []Identity, clusters []certs.Cluster) (offer Offer) {
	firstPlain := max(0, slices.IndexFunc(all, func(id Identity) bool { return id.Login == nil }))
	offer = Offer{InCluster: len(clusters) > 0, Keys: all[firstPlain:]}
	if !offer.InCluster {
		offer.Certificates = all[:min(firstPlain, 1)]
	}
	for _, cluster := range clusters {
		for _, login := range cluster.Logins {
			if i := slices.IndexFunc(all, func(id Identity) bool { return bytes.Equal(id.Blob, login.Blob) }); i >= 0 {
				offer.Certificates = append(offer.Certificates, all[i])
			}
		}
	}
	if len(offer.Certificates) > 0 {
		likeliest := offer.Certificates[0].Login.KeyBlob
		i := slices.IndexFunc(offer.Keys, func(id Identity) bool { return bytes.Equal(id.Blob, likeliest) })
		offer.Keys = slices.Concat(offer.Keys[i:i+1], offer.Keys[:i], offer.Keys[i+1:])
	}
	return offer
}
