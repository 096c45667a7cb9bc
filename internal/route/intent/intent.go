// Package intent defines the message with which `hwagent route` tells the daemon what an ssh would have
// done if the generated configuration had not replaced its agent. The message is an extension of the
// ssh-agent protocol, and its body is JSON.
package intent

import (
	"context"
	"encoding/json"
	"time"

	"hwagent/internal/openssh/wire"
	"hwagent/internal/platform/socket"
)

// Extension is the name of the protocol extension.
const Extension = "intent-v1@hwagent"

// An Intent describes the ssh that has started the sender.
type Intent struct {
	// BehindShell means that ssh is the sender's grandparent. Otherwise it is the parent.
	BehindShell bool `json:"behind_shell"`
	// IsRepeat is set by `hwagent proxy`. The agent uses such an intent only if it has none from `hwagent route`.
	IsRepeat bool `json:"is_repeat,omitempty"`
	// IsUncertain means that the sender cannot tell which agent ssh would have used.
	IsUncertain bool `json:"is_uncertain,omitempty"`

	// Agent is the socket that ssh would have used, or "". It may be hwagent's own.
	Agent string `json:"agent"`
	// Forwards means that ssh would have forwarded that agent, and now forwards hwagent in its place.
	Forwards bool `json:"forwards"`
	// ForwardsSocket means that ssh forwards a socket that the user has named, which may be hwagent's.
	ForwardsSocket bool `json:"forwards_socket,omitempty"`

	// IdentitiesOnly means that ssh would have offered only the Named keys, which are in SSH's wire format.
	IdentitiesOnly bool     `json:"identities_only"`
	Named          [][]byte `json:"named"`

	// Proxy is the host name of the Teleport proxy that the connection goes through, or "".
	Proxy string `json:"proxy"`
}

// Send sends the intent to the agent on a socket. It fails only if the agent does not answer within three
// seconds, or ctx ends. An agent that is not running needs no intent: once it starts, it knows that it
// has missed the intent of every older ssh.
func (in Intent) Send(ctx context.Context, path string) error {
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	conn, err := socket.DialAgent(ctx, path)
	if err != nil {
		return ctx.Err()
	}
	defer conn.Close()
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	defer stop()
	body, _ := json.Marshal(in)
	message := wire.AppendString([]byte{wire.Extension}, Extension)
	message = append(message, body...)
	_, _ = wire.Call(conn, message, wire.MaxMessage)
	return ctx.Err()
}
