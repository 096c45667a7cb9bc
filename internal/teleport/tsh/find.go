package tsh

import (
	"context"
	"fmt"

	"hwagent/internal/control"
	"hwagent/internal/platform/programs"
	"hwagent/internal/sshsetup"
	"hwagent/internal/text"
)

// Find returns the tsh that the settings name, set up for a tsh home. If the agent is running, it is asked for
// the directory in which it serves tsh, because the settings may come from another machine that shares them.
func Find(ctx context.Context, s sshsetup.Settings, home string) (Program, error) {
	p := Program{Path: programs.Find(s.Tsh), Home: home, AgentDir: s.AgentDir}
	if p.Path == "" {
		p.Path = programs.Find(s.CurrentTsh())
	}
	if p.Path == "" {
		const fix = "install tsh, and run: hwagent ssh-config --install --tsh PATH"
		return Program{}, fmt.Errorf("cannot find %s\n%s", text.Clean(s.Tsh), fix)
	}
	if agent, err := control.Client(s.Socket).Process(ctx); err == nil {
		p.AgentDir = agent.AgentDir()
	}
	return p, nil
}
