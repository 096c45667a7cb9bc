package prompt

import (
	"os"
	"slices"
	"strings"

	"hwagent/internal/platform/peer"
)

// desktopVariables say where a desktop is. None of them names a program, so they
// can be taken from a caller.
var desktopVariables = []string{
	"DISPLAY", "WAYLAND_DISPLAY", "XAUTHORITY", "XDG_CURRENT_DESKTOP", "XDG_SESSION_TYPE", "DBUS_SESSION_BUS_ADDRESS",
}

var askpassVariables = []string{"SSH_ASKPASS", "SSH_ASKPASS_REQUIRE"}

// Environment returns those of this process's variables that say where it asks.
func Environment() (entries []string) {
	for _, name := range slices.Concat(desktopVariables, askpassVariables) {
		if value := os.Getenv(name); value != "" {
			entries = append(entries, name+"="+value)
		}
	}
	return entries
}

// Adopt gives a command the agent's Environment, so that it asks where the agent would. A
// command that has a desktop keeps it, and one in a remote login gets none.
func Adopt(agents []string) {
	keepsDesktop := os.Getenv("DISPLAY")+os.Getenv("WAYLAND_DISPLAY") != "" || peer.Remote(os.Getpid())
	// A script may have set these to give ssh a password, which must not go to the card.
	for _, name := range askpassVariables {
		_ = os.Unsetenv(name)
	}
	for _, entry := range agents {
		name, value, _ := strings.Cut(entry, "=")
		isWanted := slices.Contains(askpassVariables, name) || (slices.Contains(desktopVariables, name) && !keepsDesktop)
		if isWanted {
			_ = os.Setenv(name, value)
		}
	}
}
