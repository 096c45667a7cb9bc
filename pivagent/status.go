package pivagent

import (
	"bytes"
	"context"
	"math"
	"slices"
	"strings"
	"time"

	"hwagent/certs"
	"hwagent/internal/card"
	"hwagent/internal/text"
	"hwagent/internal/yubikey"
)

// Status is a snapshot of the agent's state. Its text is safe to show.
type Status struct {
	Locked       bool                `json:"locked"`
	Forwarding   Forwarding          `json:"forwarding"`
	Waiting      int                 `json:"waiting"` // the number of requests that are not answered yet
	ServiceError string              `json:"pcsc_error,omitempty"`
	Cards        []CardStatus        `json:"cards"`
	Certificates []CertificateStatus `json:"certificates"`
	Leaves       []LeafStatus        `json:"leaves,omitempty"`
	Recent       []UseStatus         `json:"recent"` // newest first
}

// CardStatus describes a card. Its serial is 0 if it could never be opened.
type CardStatus struct {
	Reader         string       `json:"reader"`
	Serial         uint32       `json:"serial"`
	Firmware       string       `json:"firmware"`
	Error          string       `json:"error,omitempty"`
	PINSecondsLeft int          `json:"pin_seconds_left"`
	PINTriesLeft   *int         `json:"pin_tries_left,omitempty"` // nil for an unlocked card before firmware 5.3
	Slots          []SlotStatus `json:"slots"`                    // only the slots that are not empty
}

// SlotStatus describes a slot. Fields that the card does not report are empty.
type SlotStatus struct {
	Slot        string `json:"slot"`
	Marked      bool   `json:"marked"`
	Algorithm   string `json:"algorithm"`
	PINPolicy   string `json:"pin_policy"`
	TouchPolicy string `json:"touch_policy"`
	Fingerprint string `json:"fingerprint"`
	Error       string `json:"error,omitempty"`
}

// CertificateStatus describes a login that was made with a hardware key.
type CertificateStatus struct {
	Cluster       string    `json:"cluster"`
	User          string    `json:"user"`
	Logins        []string  `json:"logins"`
	Current       bool      `json:"current"`
	Serial        uint32    `json:"serial"`
	Slot          string    `json:"slot"`
	Expires       time.Time `json:"expires"`
	SecondsLeft   int64     `json:"seconds_left"`
	PINTTLSeconds int       `json:"pin_ttl_seconds"`
	Usable        bool      `json:"usable"` // true if it is unexpired and its key is in a marked slot
}

// LeafStatus names a cluster that is reached through another.
type LeafStatus struct {
	Name string `json:"name"`
	Root string `json:"root"`
}

// Status reads the cards and the tsh homes again, and reports on them. It never prompts.
func (a *Agent) Status(ctx context.Context) Status {
	a.cards.Invalidate()
	cards, logins, err := a.cardsAndLogins(ctx)
	s := Status{
		Locked:       a.Suspended(),
		Waiting:      int(a.pending.Load()),
		Forwarding:   a.config.Forwarding,
		ServiceError: errorText(err),
		Cards:        []CardStatus{},
		Certificates: []CertificateStatus{},
		Recent:       a.history.recent(),
	}
	for _, c := range cards {
		s.Cards = append(s.Cards, cardStatus(c))
	}
	plain := slices.DeleteFunc(a.identities(cards, logins), func(id Identity) bool { return id.Login != nil })
	for _, login := range logins {
		where := login.Hardware
		k := slices.IndexFunc(plain, func(id Identity) bool { return bytes.Equal(id.Blob, login.KeyBlob) })
		if k >= 0 {
			where = &certs.Hardware{Serial: plain[k].Serial, Slot: plain[k].Slot}
		}
		if where == nil {
			continue
		}
		c := CertificateStatus{
			Cluster:       text.Clean(login.Cluster),
			User:          text.Clean(login.User),
			Logins:        []string{},
			Current:       login.Current,
			Serial:        where.Serial,
			Slot:          yubikey.Slot(where.Slot).String(),
			Expires:       login.Expires(),
			SecondsLeft:   max(0, login.Expires().Unix()-time.Now().Unix()),
			PINTTLSeconds: ceilSeconds(a.effectiveTTL(login.PINCacheTTL)),
			Usable:        k >= 0 && !login.Expired(),
		}
		for _, name := range login.Certificate.ValidPrincipals {
			if !strings.HasPrefix(name, "-teleport-") { // Skip Teleport's own principals, such as -teleport-internal-join.
				c.Logins = append(c.Logins, text.Clean(name))
			}
		}
		s.Certificates = append(s.Certificates, c)
	}
	hardwareLogins := slices.DeleteFunc(logins, func(l certs.Login) bool { return l.Hardware == nil })
	for _, c := range certs.Clusters(hardwareLogins) {
		if c.Root != "" && c.Root != c.Name {
			s.Leaves = append(s.Leaves, LeafStatus{text.Clean(c.Name), text.Clean(c.Root)})
		}
	}
	return s
}

func cardStatus(c card.Card) CardStatus {
	s := CardStatus{
		Reader:         text.Clean(c.Reader),
		Serial:         c.Serial,
		Error:          errorText(c.Err),
		PINTriesLeft:   c.Tries,
		PINSecondsLeft: ceilSeconds(c.PINLeft),
		Slots:          []SlotStatus{},
	}
	if c.Serial != 0 {
		s.Firmware = c.Firmware.String()
	}
	for _, slot := range c.Slots {
		if slot.Certificate == nil && slot.Key.Public == nil && slot.Err == nil {
			continue
		}
		status := SlotStatus{
			Slot:        slot.Slot.String(),
			Marked:      slot.Marked(),
			Algorithm:   slot.Key.Algorithm(),
			PINPolicy:   string(slot.Key.PIN),
			TouchPolicy: string(slot.Key.Touch),
			Fingerprint: slot.Key.Fingerprint(),
			Error:       errorText(slot.Err),
		}
		s.Slots = append(s.Slots, status)
	}
	return s
}

func errorText(err error) string {
	if err == nil {
		return ""
	}
	return text.Clean(err.Error())
}

func ceilSeconds(d time.Duration) int { return int(math.Ceil(d.Seconds())) }
