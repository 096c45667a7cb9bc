package sshconfig

import "slices"

// HostNames returns the names without wildcards that the user's files have settings for.
func (c *Config) HostNames() (names []string) {
	for _, s := range c.settings {
		names = append(names, s.section.patterns...)
	}
	return slices.DeleteFunc(names, func(name string) bool { return !IsHostName(name) })
}
