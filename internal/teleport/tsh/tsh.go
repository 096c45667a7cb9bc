// Package tsh runs Teleport's client for the commands. The daemon never does.
package tsh

import (
	"cmp"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"hwagent/internal/platform/peer"
	"hwagent/internal/platform/system"
)

// A Program is a tsh, with the home and the agent that it is to use.
type Program struct {
	Path, Home string
	AgentDir   string // "" if tsh is to look for an agent by itself
}

// Command prepares tsh. When ctx ends, so do tsh and any newer tsh that it has started.
func (p Program) Command(ctx context.Context, args ...string) *exec.Cmd {
	cmd := p.UserCommand(ctx, args...)
	cmd.Env = slices.DeleteFunc(cmd.Env, leadsAstray)
	return cmd
}

// UserCommand is Command for the person's own arguments, with which all their variables count.
func (p Program) UserCommand(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, p.Path, args...)
	inherited := slices.DeleteFunc(os.Environ(), func(entry string) bool { return strings.HasPrefix(entry, "TELEPORT_HOME=") })
	cmd.Env = slices.Concat(inherited, p.settings())
	cmd.Cancel = func() error { return kill(cmd.Process) }
	cmd.WaitDelay = 100 * time.Millisecond // a browser that tsh has opened may keep its pipes
	return cmd
}

// kill also ends the tsh that a managed update has started. On Windows that is a child, and elsewhere
// it has replaced the process. A browser that tsh has opened stays.
func kill(process *os.Process) error {
	if runtime.GOOS != "windows" {
		return process.Kill()
	}
	for _, p := range peer.All() {
		if !p.Is("tsh") || peer.ParentOf(p.PID) != process.Pid {
			continue
		}
		if child, err := os.FindProcess(p.PID); err == nil {
			_ = kill(child)
		}
	}
	return process.Kill()
}

// settings lead tsh to the home and to the agent, whatever we were started with.
func (p Program) settings() []string {
	var settings []string
	// An older tsh looks for its managed updates in another place if the variable is set at all.
	if home, _ := os.UserHomeDir(); filepath.Clean(p.Home) != filepath.Join(home, ".tsh") {
		settings = append(settings, "TELEPORT_HOME="+p.Home)
	}
	if p.AgentDir != "" {
		settings = append(settings, "TELEPORT_KEY_AGENT_DIR="+p.AgentDir)
	}
	if filepath.Base(p.AgentDir) == ".Teleport-PIV" { // before 18.8.3, tsh only looks in its temp folder
		settings = append(settings, system.TempVariable+"="+filepath.Dir(p.AgentDir))
	}
	return settings
}

// leadsAstray reports whether a variable says where to go, as whom, or where to keep the login.
// `tsh env` and Teleport Connect set those for one cluster. Variables for how to log in still count.
func leadsAstray(entry string) bool {
	name, value, _ := strings.Cut(entry, "=")
	switch name {
	case "TELEPORT_PROXY", "TELEPORT_CLUSTER", "TELEPORT_SITE", "TELEPORT_KUBE_CLUSTER", "TELEPORT_RELAY", "TELEPORT_SCOPE":
		return true
	case "TELEPORT_USER", "TELEPORT_LOGIN", "TELEPORT_IDENTITY_FILE":
		return true
	case "TELEPORT_HEADLESS", "TELEPORT_ADD_KEYS_TO_AGENT":
		return true
	case "TELEPORT_AUTH":
		return value == "headless" // which saves no login
	}
	return false
}

// ErrorMessage returns the error with which tsh has ended, from all that it has printed.
func ErrorMessage(stderr string) string {
	_, words, _ := strings.Cut(strings.ReplaceAll(stderr, "\x1b[0m", ""), "ERROR: ")
	return strings.Join(strings.Fields(cmp.Or(words, stderr)), " ")
}
