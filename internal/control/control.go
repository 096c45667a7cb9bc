// Package control lets commands talk to a running agent, through an ssh-agent extension. A request
// is an operation's name and its argument, and the response is JSON.
//
// control.go has the messages and the agent's side, and client.go has the commands' side.
package control

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"hwagent/internal/build"
	"hwagent/internal/openssh/wire"
	"hwagent/internal/platform/peer"
	"hwagent/internal/text"
	"hwagent/pivagent"
	"hwagent/sshagent"
)

// The operations. docs/reference.md has their arguments.
const (
	opStatus     = "status"
	opBuild      = "build"
	opProcess    = "process"
	opUnattended = "unattended"
	opLock       = "lock"
	opTries      = "tries"
	opUnlock     = "unlock"
	opDialogs    = "dialogs"
	opCheckPIN   = "check-pin"
	opKeepPIN    = "keep-pin"
)

// noTTL is the wire value for a login that has no PIN cache TTL.
const noTTL time.Duration = -1

// ErrUnknownRequest means that the agent is too old to know the operation. Clients recognise it by
// its text, which every release sends and which must not change.
var ErrUnknownRequest = errors.New("the agent does not know the request")

// Process describes the running agent's process and configuration.
type Process struct {
	Version    string   `json:"version"`
	PID        int      `json:"pid"`
	Flags      []string `json:"flags"` // the flags that were given, as --name=value
	SSHSocket  string   `json:"ssh_socket"`
	GRPCSocket string   `json:"grpc_socket"`          // empty with --ssh-only
	GRPCError  string   `json:"grpc_error,omitempty"` // why that socket is not served, and the fix
	Upstream   string   `json:"upstream"`
	TshHomes   []string `json:"tsh_homes"`
	Prompt     string   `json:"prompt"` // how it would prompt now, or empty if it cannot
}

// AgentDir is the folder in which the agent serves tsh, or "" if it does not.
func (p Process) AgentDir() string {
	if p.GRPCSocket == "" {
		return ""
	}
	return filepath.Dir(p.GRPCSocket)
}

// Status is the response to the status operation, which `hwagent status` shows.
type Status struct {
	Process
	pivagent.Status
	AddedKeys []sshagent.AddedKeyStatus `json:"added_keys"`
}

// Dialogs has the settings that a command needs to show a dialog where the agent would.
type Dialogs struct {
	Pinentry    string   `json:"pinentry"`
	Environment []string `json:"environment"` // the variables that locate the desktop session
}

// Reply is the response to the operations that have no type of their own.
type Reply struct {
	Tries int           `json:"tries,omitempty"`
	Kept  time.Duration `json:"kept_nanoseconds,omitempty"`

	Unattended bool `json:"unattended,omitempty"`

	Outcome pivagent.Outcome `json:"outcome,omitempty"`
	Reason  string           `json:"reason,omitempty"`
}

// A Handler serves control requests in the agent.
type Handler struct {
	Agent     *pivagent.Agent
	Process   Process
	Dialogs   Dialogs
	Prompt    func(ctx context.Context, caller int) string
	AddedKeys func() []sshagent.AddedKeyStatus
	GRPCError func() string
	Logger    *slog.Logger
}

// Handle answers one request from the process whose PID is caller.
func (h *Handler) Handle(ctx context.Context, caller int, request []byte) ([]byte, error) {
	op, argument, _ := wire.CutString(request)
	var reply Reply
	var err error
	switch name := string(op); {
	case name == opStatus:
		s := Status{h.Process, h.Agent.Status(ctx), h.AddedKeys()}
		s.Prompt = h.Prompt(ctx, caller)
		s.GRPCError = h.GRPCError()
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
		reply.Kept, err = h.unlock(ctx, caller, binary.BigEndian.Uint32(argument), argument[4:])
	case name == opDialogs:
		return json.Marshal(h.Dialogs)
	case name == opCheckPIN && len(argument) >= 5:
		reply = h.checkPIN(ctx, caller, binary.BigEndian.Uint32(argument), int(argument[4]), argument[5:])
	case name == opKeepPIN && len(argument) >= 20:
		err = h.keepPIN(ctx, argument)
	default:
		err = fmt.Errorf("%w %q\nif hwagent was upgraded, restart it", ErrUnknownRequest, text.Clean(name))
	}
	if err != nil {
		return nil, errors.New(text.Lines(err.Error()))
	}
	return json.Marshal(reply)
}

// isOwnCommand reports whether the caller is hwagent itself, which warns the user before the last
// try. Any other caller may be relaying for a remote host, which cannot choose that relay's name.
func isOwnCommand(caller int) bool {
	process := peer.Describe(caller)
	return process.Is("hwagent") || process.Is(peer.Describe(os.Getpid()).Names...)
}

func (h *Handler) unlock(ctx context.Context, caller int, serial uint32, pin []byte) (time.Duration, error) {
	unlock := h.Agent.UnlockUnattended
	if isOwnCommand(caller) {
		unlock = h.Agent.Unlock
	}
	kept, err := unlock(ctx, serial, pin)
	h.Logger.Info("PIN entered with hwagent unlock", "card", serial, "accepted", err == nil)
	return kept, err
}

func (h *Handler) checkPIN(ctx context.Context, caller int, serial uint32, triesShown int, pin []byte) Reply {
	if !isOwnCommand(caller) {
		triesShown = pivagent.NoTriesShown
	}
	err := h.Agent.CheckPIN(ctx, serial, pin, triesShown)
	h.Logger.Info("PIN entered with hwagent login", "card", serial, "accepted", err == nil)
	if err != nil {
		return Reply{Outcome: pivagent.OutcomeOf(err), Reason: err.Error()}
	}
	return Reply{Outcome: pivagent.Signed}
}

func (h *Handler) keepPIN(ctx context.Context, argument []byte) error {
	age := time.Duration(binary.BigEndian.Uint64(argument[4:]))
	ttl := new(time.Duration(binary.BigEndian.Uint64(argument[12:])))
	if *ttl < 0 {
		ttl = nil
	}
	return h.Agent.KeepPIN(ctx, binary.BigEndian.Uint32(argument), argument[20:], age, ttl)
}
