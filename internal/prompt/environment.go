package prompt

import (
	"os"
	"slices"
	"strings"

	"hwagent/internal/platform/peer"
)

// desktopVariables are the environment variables that locate a desktop. None of them names a program, so it is
// safe to take them from a caller.
var desktopVariables = []string{
	"DISPLAY", "WAYLAND_DISPLAY", "XAUTHORITY", "XDG_CURRENT_DESKTOP", "XDG_SESSION_TYPE", "DBUS_SESSION_BUS_ADDRESS",
}

var askpassVariables = []string{"SSH_ASKPASS", "SSH_ASKPASS_REQUIRE"}

// Environment returns the environment variables that determine where this process prompts.
func Environment() (entries []string) {
	for _, name := range slices.Concat(desktopVariables, askpassVariables) {
		if value := os.Getenv(name); value != "" {
			entries = append(entries, name+"="+value)
		}
	}
	return entries
}

// Adopt applies the agent's Environment to this process, so that a command prompts where the agent would. A
// command that has a desktop keeps it, and a command in a remote login does not get one.
func Adopt(agentEnv []string) {
	keepsDesktop := os.Getenv("DISPLAY")+os.Getenv("WAYLAND_DISPLAY") != "" || peer.IsRemote(os.Getpid())
	// A script may have set these to give ssh a password, which must not go to the card.
	for _, name := range askpassVariables {
		_ = os.Unsetenv(name)
	}
	for _, entry := range agentEnv {
		name, value, _ := strings.Cut(entry, "=")
		isWanted := slices.Contains(askpassVariables, name) || (slices.Contains(desktopVariables, name) && !keepsDesktop)
		if isWanted {
			_ = os.Setenv(name, value)
		}
	}
}
