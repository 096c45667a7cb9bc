package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/term"

	"hwagent/internal/control"
	"hwagent/internal/platform/socket"
	"hwagent/internal/platform/terminal"
	"hwagent/pivagent"
)

// checkAgent fails if the agent that ssh will use does not answer. Without it ssh would have no key, so there
// is no point in logging in and dialling.
func (c *connection) checkAgent(ctx context.Context) error {
	if c.agent == "" {
		return nil
	}
	err := control.Client(c.agent).Ping(ctx)
	if ctx.Err() != nil {
		return errCancelled
	}
	return err
}

// whyNoSignature asks the agent why it did not sign for the tsh with this PID, which then tried to use the
// card directly.
func (c *connection) whyNoSignature(ctx context.Context, pid int) error {
	defaultSocket, _ := socket.DefaultAgentPath()
	status, err := control.Client(cmp.Or(c.agent, c.state.Socket, defaultSocket)).Status(ctx)
	if errors.Is(err, control.ErrNotRunning) || errors.Is(err, control.ErrNotAnswering) {
		return err
	}
	refusals := slices.DeleteFunc(status.Recent, func(u pivagent.UseStatus) bool {
		return u.Outcome == pivagent.Signed || u.Time.Before(c.started)
	})
	if len(refusals) == 0 {
		return errors.New("no agent signed for tsh, and tsh cannot ask for the PIN when ssh runs it\nsee: hwagent doctor")
	}
	if agentHasShownRefusal() {
		return ErrReported
	}
	// The agent remembers only a few requests. If this one is not among them, many were refused at once,
	// probably for the same reason, so the newest refusal is used.
	isForThisTsh := func(u pivagent.UseStatus) bool { return strings.HasSuffix(u.Caller, fmt.Sprintf("(pid %d)", pid)) }
	return errors.New(refusals[max(0, slices.IndexFunc(refusals, isForThisTsh))].Reason)
}

// agentHasShownRefusal reports whether this process's error would go to a terminal on which the agent has
// already shown its refusal.
func agentHasShownRefusal() bool {
	t, err := terminal.Of(os.Getpid())
	if err != nil {
		return false
	}
	t.Close()
	return term.IsTerminal(int(os.Stderr.Fd())) || isDiscarded(os.Stderr)
}
