// Package intent is how `hwagent route` tells the daemon what an ssh would have done, had our
// lines not replaced its agent. It is an extension of the ssh-agent protocol, with JSON for a body.
package intent

import (
	"context"
	"encoding/json"
	"time"

	"hwagent/internal/openssh/wire"
	"hwagent/internal/platform/socket"
)

// Extension is the extension's name.
const Extension = "intent-v1@hwagent"

// An Intent is about the sender's parent, or its parent's parent.
type Intent struct {
	BehindShell bool `json:"behind_shell"` // it is about the second
	// IsRepeat is set by `hwagent proxy`. The agent uses such an intent only if it has none from `hwagent route`.
	IsRepeat bool `json:"is_repeat,omitempty"`
	// IsUncertain means that the sender cannot tell which agent ssh would have used.
	IsUncertain bool `json:"is_uncertain,omitempty"`

	// Agent is the socket that it would have used, or "". It may be hwagent's own.
	Agent string `json:"agent"`
	// Forwards means that it would have forwarded that agent, and now forwards ours in its place.
	Forwards bool `json:"forwards"`
	// ForwardsSocket means that it forwards a socket which the user has named, and which may be ours.
	ForwardsSocket bool `json:"forwards_socket,omitempty"`

	// IdentitiesOnly means that it would have offered only the Named keys, which are in SSH's wire format.
	IdentitiesOnly bool     `json:"identities_only"`
	Named          [][]byte `json:"named"`

	Proxy string `json:"proxy"` // the host of the Teleport proxy that it goes through, or ""
}

// Send tells the agent on a socket. It fails only if the agent does not answer within three seconds.
// An agent that is absent needs no intent, because it knows that it has missed all before its start.
func (in Intent) Send(ctx context.Context, path string) error {
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	conn, err := socket.DialAgent(ctx, path)
	if err != nil {
		return ctx.Err()
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	body, _ := json.Marshal(in)
	_, _ = wire.Call(conn, append(wire.AppendString([]byte{wire.Extension}, Extension), body...), wire.MaxMessage)
	return ctx.Err()
}
