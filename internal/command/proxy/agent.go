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

// checkAgent spares a login and a dial after which ssh would have no key.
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

// whyNoSignature asks the agent why the tsh with this process id has turned to the card.
func (c *connection) whyNoSignature(ctx context.Context, pid int) error {
	usual, _ := socket.DefaultAgentPath()
	status, err := control.Client(cmp.Or(c.agent, c.state.Socket, usual)).Status(ctx)
	if errors.Is(err, control.ErrNotRunning) || errors.Is(err, control.ErrNotAnswering) {
		return err
	}
	refusals := slices.DeleteFunc(status.Recent, func(u pivagent.UseStatus) bool {
		return u.Outcome == pivagent.Signed || u.Time.Before(c.started)
	})
	if len(refusals) == 0 {
		return errors.New("no agent signs for tsh, and under ssh it cannot ask for the PIN itself\nsee: hwagent doctor")
	}
	if agentWritesWhereWeDo() {
		return ErrReported
	}
	// The agent keeps only a few. If ours is not among them, many were refused at once, and alike.
	isOurs := func(u pivagent.UseStatus) bool { return strings.HasSuffix(u.Caller, fmt.Sprintf("(pid %d)", pid)) }
	return errors.New(refusals[max(0, slices.IndexFunc(refusals, isOurs))].Reason)
}

// agentWritesWhereWeDo reports whether our error would go to a terminal on which the agent has shown its refusal.
func agentWritesWhereWeDo() bool {
	t, err := terminal.Of(os.Getpid())
	if err != nil {
		return false
	}
	t.Close()
	return term.IsTerminal(int(os.Stderr.Fd())) || isDiscarded(os.Stderr)
}
