// Package control is how commands talk to a running agent: an ssh-agent extension
// whose request is an operation's name and its argument, and whose answer is JSON.
package control

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"time"

	"hwagent/internal/build"
	"hwagent/internal/text"
	"hwagent/internal/wire"
	"hwagent/pivagent"
	"hwagent/sshagent"
)

// The operations. Those for one card take its serial in four bytes, and unlock
// has the PIN after that. unattended has the slot there, and a TTL in eight bytes.
const (
	opStatus     = "status"
	opBuild      = "build"
	opProcess    = "process"
	opUnattended = "unattended"
	opLock       = "lock"
	opTries      = "tries"
	opUnlock     = "unlock"
)

// ErrUnknownRequest means that the agent is older than the operation. Its words
// are those that every release sends.
var ErrUnknownRequest = errors.New("the agent does not know the request")

// Process describes the running agent apart from its cards.
type Process struct {
	Version    string   `json:"version"`
	PID        int      `json:"pid"`
	Flags      []string `json:"flags"` // those given, as --name=value
	SSHSocket  string   `json:"ssh_socket"`
	GRPCSocket string   `json:"grpc_socket"`          // empty with --ssh-only
	GRPCError  string   `json:"grpc_error,omitempty"` // why that socket is not served, and the fix
	Upstream   string   `json:"upstream"`
	TshHomes   []string `json:"tsh_homes"`
	Prompt     string   `json:"prompt"` // how it would ask now, or empty if it cannot
}

// AgentDir is the folder in which the agent serves tsh, or "" if it does not.
func (p Process) AgentDir() string {
	if p.GRPCSocket == "" {
		return ""
	}
	return filepath.Dir(p.GRPCSocket)
}

// Status is the answer to `hwagent status`.
type Status struct {
	Process
	pivagent.Status
	AddedKeys []sshagent.AddedKeyStatus `json:"added_keys"`
}

// Reply is the answer to the other operations.
type Reply struct {
	Tries int           `json:"tries,omitempty"`
	Kept  time.Duration `json:"kept_nanoseconds,omitempty"`

	Unattended bool `json:"unattended,omitempty"`
}

// A Handler is the agent's side.
type Handler struct {
	Agent     *pivagent.Agent
	Process   Process
	Prompt    func(ctx context.Context, caller int) string
	AddedKeys func() []sshagent.AddedKeyStatus
	GRPCError func() string
	Logger    *slog.Logger
}

// Handle answers one request from the process caller.
func (h *Handler) Handle(ctx context.Context, caller int, request []byte) ([]byte, error) {
	op, argument, _ := wire.CutString(request)
	var reply Reply
	var err error
	switch name := string(op); {
	case name == opStatus:
		s := Status{h.Process, h.Agent.Status(ctx), h.AddedKeys()}
		s.Prompt, s.GRPCError = h.Prompt(ctx, caller), h.GRPCError()
		return json.Marshal(s)
	case name == opBuild:
		return json.Marshal(build.This())
	case name == opProcess:
		return json.Marshal(h.Process)
	case name == opUnattended && len(argument) == 13:
		ttl := time.Duration(binary.BigEndian.Uint64(argument[5:]))
		reply.Unattended = h.Agent.SignsUnattended(ctx, binary.BigEndian.Uint32(argument), argument[4], ttl)
	case name == opLock:
		h.Agent.WipePINs()
		h.Logger.Info("forgot the PINs", "reason", "hwagent lock")
	case name == opTries && len(argument) == 4:
		reply.Tries, err = h.Agent.Tries(ctx, binary.BigEndian.Uint32(argument))
	case name == opUnlock && len(argument) >= 4:
		serial := binary.BigEndian.Uint32(argument)
		reply.Kept, err = h.Agent.Unlock(ctx, serial, argument[4:])
		h.Logger.Info("PIN entered with hwagent unlock", "card", serial, "accepted", err == nil)
	default:
		err = fmt.Errorf("%w %q\nif hwagent was upgraded, restart it", ErrUnknownRequest, text.Clean(name))
	}
	if err != nil {
		return nil, errors.New(text.Lines(err.Error()))
	}
	return json.Marshal(reply)
}
