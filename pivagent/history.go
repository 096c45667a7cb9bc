package pivagent

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"hwagent/internal/text"
	"hwagent/internal/yubikey"
)

// Refusals have their own list, so that a run of signatures does not push out the refusal that the
// user is looking for. One ssh connection takes four signatures.
const keptSignatures, keptRefusals = 20, 5

// A Use is one signature or refusal.
type Use struct {
	Origin  Origin
	Serial  uint32 // 0 if no card was involved
	Slot    uint8
	Key     string // the fingerprint of a key that is not on a card
	Started time.Time
	Err     error // nil for a signature

	warning string
}

// UseStatus is a Use as Status reports it.
type UseStatus struct {
	Time      time.Time `json:"time"`
	Endpoint  string    `json:"endpoint"`
	Caller    string    `json:"caller"`
	Purpose   string    `json:"purpose,omitempty"`
	Serial    uint32    `json:"serial,omitempty"`
	Slot      string    `json:"slot,omitempty"`
	Key       string    `json:"key,omitempty"`
	Forwarded bool      `json:"forwarded"`
	Outcome   Outcome   `json:"outcome"`
	Reason    string    `json:"reason,omitempty"`

	Ran         Command `json:"ran,omitzero"`
	Destination string  `json:"destination,omitempty"`
}

// Record logs a use and keeps it for Status. Sign records its own uses, so an endpoint calls Record
// only for requests that it answers by itself.
func (a *Agent) Record(u Use) {
	o := u.Origin
	s := UseStatus{
		Time:        time.Now(),
		Endpoint:    o.Endpoint,
		Caller:      o.Caller(),
		Purpose:     text.Clean(o.Purpose),
		Serial:      u.Serial,
		Key:         u.Key,
		Forwarded:   o.trust() == trustForwarded,
		Outcome:     OutcomeOf(u.Err),
		Ran:         Command{o.Ran.PID, text.Clean(o.Ran.Line), text.Clean(o.Ran.Folder)},
		Destination: text.Clean(o.Destination),
	}
	if u.Slot != 0 {
		s.Slot = yubikey.Slot(u.Slot).String()
	}
	level, message := slog.LevelInfo, "signed"
	if u.Err != nil {
		message = "refused"
		s.Reason = text.Lines(u.Err.Error())
	}
	if u.Err != nil || s.Forwarded {
		level = slog.LevelWarn
	}
	attrs := []slog.Attr{
		slog.String("endpoint", s.Endpoint),
		slog.String("caller", s.Caller),
		slog.Uint64("card", uint64(s.Serial)),
		slog.String("slot", s.Slot),
		slog.Bool("forwarded", s.Forwarded),
		slog.String("outcome", string(s.Outcome)),
		slog.Duration("duration", time.Since(u.Started).Round(time.Microsecond)),
	}
	for _, extra := range [][2]string{
		{"key", s.Key}, {"for", s.Purpose}, {"cluster", text.Clean(o.Cluster)}, {"user", text.Clean(o.User)},
		{"via", text.Clean(o.Forwarded)}, {"reason", s.Reason}, {"warning", u.warning},
	} {
		if extra[1] != "" {
			attrs = append(attrs, slog.String(extra[0], extra[1]))
		}
	}
	a.config.Logger.LogAttrs(context.Background(), level, message, attrs...)
	a.history.add(s)
	if s.Outcome == NotSSH && a.warned.allow(warningKey{o.Hop, u.Serial, u.Slot, s.Reason}) {
		a.notifyBriefly(o.PID, "Refused a non-SSH signature with your YubiKey", s.Reason+"\n"+o.Describe())
	}
	// The clients do not show the reason themselves: ssh can only say "agent refused operation",
	// and tsh silently falls back to the card.
	if u.Err != nil && s.Outcome != ClientLeft && s.Outcome != ForeignUser {
		a.tellCaller(o, s.Reason)
	}
}

// A history holds the most recent signatures and refusals.
type history struct {
	mu              sync.Mutex
	signed, refused []UseStatus
}

func (h *history) add(u UseStatus) {
	h.mu.Lock()
	defer h.mu.Unlock()
	list, kept := &h.refused, keptRefusals
	if u.Outcome == Signed {
		list, kept = &h.signed, keptSignatures
	}
	*list = append(*list, u)
	*list = (*list)[max(0, len(*list)-kept):]
}

// recent returns the kept uses, the newest first.
func (h *history) recent() []UseStatus {
	h.mu.Lock()
	defer h.mu.Unlock()
	all := append(append([]UseStatus{}, h.signed...), h.refused...)
	slices.SortStableFunc(all, func(a, b UseStatus) int { return b.Time.Compare(a.Time) })
	return all
}
