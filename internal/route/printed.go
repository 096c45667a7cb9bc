package route

import "slices"

// This file exists only for the blocks that `hwagent ssh-config` prints, which users paste into their own files.

// hasPrintedBlock reports whether the host's first IdentityAgent is in the same section as
// a ProxyCommand, as it is in a printed block.
func (h *Host) hasPrintedBlock() bool {
	agents := h.Config.Settings(h.names(), "identityagent")
	commands := h.Config.Settings(h.names(), "proxycommand")
	return len(agents) > 0 && slices.ContainsFunc(commands, agents[0].InSameSection)
}
