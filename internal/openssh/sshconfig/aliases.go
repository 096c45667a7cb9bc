package sshconfig

import (
	"slices"

	"hwagent/internal/openssh"
)

// HostNames returns the names without wildcards that the user's files have settings for.
func (c *Config) HostNames() (names []string) {
	for _, s := range c.All {
		names = append(names, s.section.patterns...)
	}
	return slices.DeleteFunc(names, func(name string) bool { return !openssh.IsHostName(name) })
}
