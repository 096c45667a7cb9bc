package doctor

import (
	"context"

	"hwagent/internal/control"
	"hwagent/internal/service"
)

// Outdated returns a warning if the agent is older than this program, as it is after an upgrade.
func Outdated(ctx context.Context, agent control.Client, process control.Process) (Finding, bool) {
	problem, fix, isOutdated := service.Outdated(ctx, agent, process)
	if !isOutdated {
		return Finding{}, false
	}
	return Finding{Code: "agent-outdated", Severity: Warning, Problem: problem, Fix: fix}, true
}
