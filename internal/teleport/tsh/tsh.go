// Package tsh finds and runs Teleport's client. Only commands use it, and the daemon never runs tsh.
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

// A Program is a tsh executable, together with the tsh home and the agent that it should use.
type Program struct {
	Path, Home string
	AgentDir   string // If this is "", tsh looks for an agent by itself.
}

// Command returns a command that runs tsh, without the environment variables that would select another login.
// When ctx ends, tsh is killed, and so is any newer tsh that it has started.
func (p Program) Command(ctx context.Context, args ...string) *exec.Cmd {
	cmd := p.UserCommand(ctx, args...)
	cmd.Env = slices.DeleteFunc(cmd.Env, selectsLogin)
	return cmd
}

// UserCommand is like Command, but for arguments that the user has typed. It keeps the user's environment
// variables, except those that select the tsh home and the agent.
func (p Program) UserCommand(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, p.Path, args...)
	isHome := func(entry string) bool { return strings.HasPrefix(entry, "TELEPORT_HOME=") }
	inherited := slices.DeleteFunc(os.Environ(), isHome)
	cmd.Env = slices.Concat(inherited, p.env())
	cmd.Cancel = func() error { return kill(cmd.Process) }
	cmd.WaitDelay = 100 * time.Millisecond // A browser that tsh has opened may keep tsh's pipes open.
	return cmd
}

// kill ends tsh, and the newer tsh that a managed update may have started. On Windows that is a child process,
// and elsewhere it has replaced the process. A browser that tsh has opened keeps running.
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

// env returns the environment variables that point tsh at the home and the agent. They override inherited ones.
func (p Program) env() []string {
	var env []string
	// An older tsh looks for its managed updates in another place if the variable is set at all.
	if home, _ := os.UserHomeDir(); filepath.Clean(p.Home) != filepath.Join(home, ".tsh") {
		env = append(env, "TELEPORT_HOME="+p.Home)
	}
	if p.AgentDir != "" {
		env = append(env, "TELEPORT_KEY_AGENT_DIR="+p.AgentDir)
	}
	if filepath.Base(p.AgentDir) == ".Teleport-PIV" { // Before 18.8.3, tsh only looks in its temporary directory.
		env = append(env, system.TempVariable+"="+filepath.Dir(p.AgentDir))
	}
	return env
}

// selectsLogin reports whether an environment variable selects the cluster, the user, or where the login is
// stored. `tsh env` and Teleport Connect set those for one cluster. It is false for variables that only say how
// to log in.
func selectsLogin(entry string) bool {
	name, value, _ := strings.Cut(entry, "=")
	switch name {
	case "TELEPORT_PROXY", "TELEPORT_CLUSTER", "TELEPORT_SITE", "TELEPORT_KUBE_CLUSTER",
		"TELEPORT_RELAY", "TELEPORT_SCOPE":
		return true
	case "TELEPORT_USER", "TELEPORT_LOGIN", "TELEPORT_IDENTITY_FILE":
		return true
	case "TELEPORT_HEADLESS", "TELEPORT_ADD_KEYS_TO_AGENT":
		return true
	case "TELEPORT_AUTH":
		return value == "headless" // A headless login is not saved.
	}
	return false
}

// ErrorMessage extracts the error from the output of a tsh that has failed, as one line. If the output has no
// "ERROR: ", it returns all of it.
func ErrorMessage(stderr string) string {
	_, message, _ := strings.Cut(strings.ReplaceAll(stderr, "\x1b[0m", ""), "ERROR: ")
	return strings.Join(strings.Fields(cmp.Or(message, stderr)), " ")
}
