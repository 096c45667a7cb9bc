package doctor

import (
	"context"
	"errors"
	"fmt"

	"hwagent/internal/build"
	"hwagent/internal/control"
	"hwagent/internal/text"
)

// Outdated returns a warning if the agent is older than this program, as it is after an upgrade.
func Outdated(ctx context.Context, agent control.Client, process control.Process) (Finding, bool) {
	this := build.This()
	running, err := agent.Build(ctx)
	tooOldToTell := errors.Is(err, control.ErrUnknownRequest)
	older := tooOldToTell || (err == nil && running.OlderThan(this))
	if !older {
		return Finding{}, false
	}
	versions := fmt.Sprintf("it is %s, and this is %s", text.Clean(process.Version), this.Version)
	if process.Version == this.Version {
		versions = "it is an earlier build of " + this.Version
	}
	return Finding{
		Code:     "agent-outdated",
		Severity: Warning,
		Problem:  "the running agent is older than this command: " + versions,
		Fix: "restart it, which wipes its PINs and added keys: " + RestartCommand(ctx, process.Flags) +
			"   (if you started it by hand, stop it first)",
	}, true
}
