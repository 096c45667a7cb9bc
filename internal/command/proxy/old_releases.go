package proxy

import (
	"cmp"

	"hwagent/internal/sshsetup"
)

// This file exists only for the files that earlier releases installed in ~/.ssh.

// migrate replaces the files of an earlier release, whose agent may still be running.
func (c *connection) migrate() {
	if !c.state.IsOutdated || c.state.Program == "" {
		return
	}
	migrated, err := c.folder.Update(func(state sshsetup.State) (sshsetup.State, error) {
		state.Program = cmp.Or(c.Program, state.Program)
		return state, nil
	})
	if err == nil {
		c.state = migrated
	}
}
