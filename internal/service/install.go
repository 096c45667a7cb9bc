package service

import (
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"hwagent/internal/control"
	"hwagent/internal/platform/clock"
	"hwagent/internal/text"
)

// startTimeout is how long the agent has to answer after the service is started.
const startTimeout = 10 * time.Second

// Install installs the service, starts it, and waits until the agent answers. It prints each step
// to stdout, and warnings to stderr. A dry run only prints. Without a service manager, the error
// wraps ErrNoManager.
func Install(ctx context.Context, spec Spec, dryRun bool, stdout, stderr io.Writer) error {
	if err := CheckManager(ctx); err != nil && !dryRun {
		command := text.ShellCommand("hwagent", spec.Args...)
		return fmt.Errorf("%w\nadd this command to your session's startup script: %s", err, command)
	}
	agent := control.Client(spec.SSHSocket)
	if running, err := agent.Status(ctx); err == nil {
		for _, flag := range running.Flags {
			if !slices.Contains(spec.Args, flag) {
				fmt.Fprintf(stderr, "hwagent: the running agent has %s, which the service will not have\n", text.Clean(flag))
			}
		}
	}
	plan, err := installPlan(ctx, spec)
	if err != nil {
		return err
	}
	err = plan.Apply(ctx, stdout, dryRun)
	if err != nil || dryRun {
		return err
	}
	if !waitForAgent(ctx, agent) {
		const fix = "see why with: hwagent doctor, or hwagent serve"
		return fmt.Errorf("the service was started, but the agent does not answer on %s\n%s", spec.SSHSocket, fix)
	}
	if running, err := agent.Status(ctx); err == nil && running.GRPCError != "" {
		fmt.Fprintln(stderr, "hwagent: the agent works for ssh, but not for tsh:", running.GRPCError)
	}
	_, err = fmt.Fprintln(stdout, "\nThe agent is running.")
	return err
}

// waitForAgent reports whether the agent answers within startTimeout.
func waitForAgent(ctx context.Context, agent control.Client) bool {
	start := time.Now()
	for !agent.Answers(ctx) {
		if time.Since(start) > startTimeout {
			return false
		}
		if err := clock.Sleep(ctx, 50*time.Millisecond); err != nil {
			return false
		}
	}
	return true
}
