package control

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"hwagent/certs"
	"hwagent/internal/build"
	"hwagent/internal/openssh/wire"
	"hwagent/internal/platform/peer"
	"hwagent/internal/platform/socket"
	"hwagent/internal/text"
	"hwagent/pivagent"
	"hwagent/sshagent"
)

const (
	maxResponse  = 16 << 20
	callTimeout  = 30 * time.Second // longer than a card waits for a touch
	pingTimeout  = 3 * time.Second
	quickTimeout = 2 * time.Second // for the operations that an ssh is waiting for
)

// ErrNotRunning means that nothing listens on the socket.
var ErrNotRunning = errors.New("the agent is not running")

// ErrNotAnswering means that a process listens on the socket, but does not answer.
var ErrNotAnswering = errors.New("the agent does not answer")

// NotRunning returns ErrNotRunning for a socket, with the fix.
func NotRunning(socket string) error {
	const fix = "start it with `hwagent install`, or in a terminal with `hwagent serve`"
	return fmt.Errorf("%w: nothing answers on %s\n%s", ErrNotRunning, socket, fix)
}

// NotAnswering returns ErrNotAnswering for a socket, with the fix.
func NotAnswering(socket string) error {
	const fix = "if you stopped it with Ctrl-Z, resume it with `fg`; otherwise restart it with `hwagent install`"
	return fmt.Errorf("%w on %s\n%s", ErrNotAnswering, socket, fix)
}

// A Client talks to the agent. Its value is the path of the agent's SSH socket.
type Client string

// Ping checks that some agent is running on the socket. If not, it returns ErrNotRunning or
// ErrNotAnswering, with the fix.
func (c Client) Ping(ctx context.Context) error {
	limited, cancel := context.WithTimeout(ctx, pingTimeout)
	defer cancel()
	_, err := c.roundTrip(limited, queryRequest())
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case errors.Is(err, ErrNotRunning):
		return err
	case errors.Is(err, context.DeadlineExceeded):
		return NotAnswering(string(c))
	}
	return nil
}

func queryRequest() []byte { return wire.AppendString([]byte{wire.Extension}, "query") }

// Status returns the agent's status. That can take as long as a touch, so it pings the agent first,
// to detect quickly one that does not answer.
func (c Client) Status(ctx context.Context) (Status, error) {
	if err := c.Ping(ctx); err != nil {
		return Status{}, err
	}
	return call[Status](ctx, c, opStatus)
}

// Build asks which build the agent is.
func (c Client) Build(ctx context.Context) (build.Info, error) {
	return call[build.Info](ctx, c, opBuild)
}

// Process returns the agent's process and configuration. Unlike Status, it does not access the
// cards.
func (c Client) Process(ctx context.Context) (Process, error) {
	ctx, cancel := context.WithTimeout(ctx, quickTimeout)
	defer cancel()
	return call[Process](ctx, c, opProcess)
}

// SignsUnattended reports whether the agent would sign for a login now, without a prompt or a touch.
func (c Client) SignsUnattended(ctx context.Context, key certs.Hardware, ttl time.Duration) bool {
	ctx, cancel := context.WithTimeout(ctx, quickTimeout)
	defer cancel()
	slot := append(binary.BigEndian.AppendUint32(nil, key.Serial), key.Slot)
	reply, err := call[Reply](ctx, c, opUnattended, binary.BigEndian.AppendUint64(slot, uint64(ttl)))
	return err == nil && reply.Unattended
}

// Answers reports whether the agent on the socket is an hwagent that accepts control requests from
// this process.
func (c Client) Answers(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	response, err := c.roundTrip(ctx, queryRequest())
	return err == nil && bytes.Contains(response, wire.AppendString(nil, sshagent.ControlExtension))
}

// Lock makes the agent wipe its PINs.
func (c Client) Lock(ctx context.Context) error {
	_, err := call[Reply](ctx, c, opLock)
	return err
}

// Tries returns how many wrong PINs it takes to block a card.
func (c Client) Tries(ctx context.Context, serial uint32) (int, error) {
	reply, err := call[Reply](ctx, c, opTries, binary.BigEndian.AppendUint32(nil, serial))
	return reply.Tries, err
}

// Unlock sends a PIN to the agent, and returns how long the agent caches it.
func (c Client) Unlock(ctx context.Context, serial uint32, pin []byte) (time.Duration, error) {
	reply, err := call[Reply](ctx, c, opUnlock, binary.BigEndian.AppendUint32(nil, serial), pin)
	return reply.Kept, err
}

// Dialogs returns the settings with which the agent would show a dialog.
func (c Client) Dialogs(ctx context.Context) (Dialogs, error) {
	ctx, cancel := context.WithTimeout(ctx, quickTimeout)
	defer cancel()
	return call[Dialogs](ctx, c, opDialogs)
}

// CheckPIN calls [pivagent.Agent.CheckPIN] in the agent. A refusal is a *pivagent.Error.
func (c Client) CheckPIN(ctx context.Context, serial uint32, pin []byte, triesShown int) error {
	header := binary.BigEndian.AppendUint32(nil, serial)
	header = append(header, byte(triesShown))
	reply, err := call[Reply](ctx, c, opCheckPIN, header, pin)
	if err == nil && reply.Outcome != pivagent.Signed {
		return &pivagent.Error{Outcome: reply.Outcome, Message: text.Lines(reply.Reason)}
	}
	return err
}

// KeepPIN calls [pivagent.Agent.KeepPIN] in the agent.
func (c Client) KeepPIN(ctx context.Context, serial uint32, pin []byte, age time.Duration, ttl *time.Duration) error {
	numbers := binary.BigEndian.AppendUint32(nil, serial)
	numbers = binary.BigEndian.AppendUint64(numbers, uint64(age))
	numbers = binary.BigEndian.AppendUint64(numbers, uint64(*cmp.Or(ttl, new(noTTL))))
	_, err := call[Reply](ctx, c, opKeepPIN, numbers, pin)
	return err
}

// roundTrip sends one agent protocol message, given in parts, and returns the response.
func (c Client) roundTrip(ctx context.Context, request ...[]byte) ([]byte, error) {
	conn, err := socket.DialAgent(ctx, string(c))
	if err != nil {
		return nil, NotRunning(string(c))
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	if p, err := peer.Of(conn); err != nil || !p.Trusted {
		return nil, fmt.Errorf("the socket %s belongs to another user", c)
	}
	response, err := wire.CallWithParts(conn, request, maxResponse)
	if err != nil {
		return nil, fmt.Errorf("the agent on %s did not answer: %w", c, cmp.Or(ctx.Err(), err))
	}
	return response, nil
}

type responseType interface {
	Status | Process | build.Info | Dialogs | Reply
}

// call runs an operation in the agent and decodes its response.
func call[T responseType](ctx context.Context, c Client, op string, arguments ...[]byte) (result T, err error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	header := wire.AppendString(wire.AppendString([]byte{wire.Extension}, sshagent.ControlExtension), op)
	response, err := c.roundTrip(ctx, append([][]byte{header}, arguments...)...)
	if err != nil {
		return result, err
	}
	body, _, ok := wire.CutString(response[1:])
	switch {
	case ok && response[0] == wire.Success:
		err = json.Unmarshal(body, &result)
		return result, err
	case ok && response[0] == wire.ExtensionFailure:
		return result, parseError(text.Lines(string(body)))
	}
	return result, fmt.Errorf("the agent on %s is not hwagent, or is forwarded from another machine", c)
}

// parseError converts the agent's error text back into an error.
func parseError(message string) error {
	if rest, ok := strings.CutPrefix(message, ErrUnknownRequest.Error()); ok {
		return fmt.Errorf("%w%s", ErrUnknownRequest, rest)
	}
	return errors.New(message)
}
