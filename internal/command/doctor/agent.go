package doctor

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"hwagent/internal/control"
	"hwagent/internal/platform/harden"
	"hwagent/internal/platform/socket"
	"hwagent/internal/platform/system"
	"hwagent/internal/prompt"
	"hwagent/internal/service"
	"hwagent/pivagent"
)

// checkAgent checks the running agent. If none is running, it checks for anything that would keep one from
// starting.
func (e *examiner) checkAgent(agentErr error) {
	if errors.Is(agentErr, control.ErrNotAnswering) {
		problem, fix, _ := strings.Cut(agentErr.Error(), "\n")
		e.add(Broken, "agent-not-answering", problem, fix)
		return
	}
	findingsBefore := len(e.findings)
	e.checkTshSocket()
	if e.agent == nil {
		if err := harden.CheckMemlock(); err != nil {
			problem, fix, _ := strings.Cut(err.Error(), "\n")
			e.add(Broken, "memlock", problem, fix)
		}
		if !errors.Is(agentErr, control.ErrNotRunning) {
			e.add(Broken, "other-agent", agentErr.Error(), "stop it, or give hwagent another path with --ssh-socket")
		} else if len(e.findings) == findingsBefore {
			e.add(Broken, "agent-not-running", "hwagent is not running on "+e.SSHSocket, service.RestartCommand(e.ctx, nil))
		}
	} else {
		e.checkRunningAgent()
	}
	if e.needsPIN && !e.canPrompt() {
		e.addNoPrompt()
	}
}

func (e *examiner) checkTshSocket() {
	owner, alive := socket.Owner(e.GRPCSocket)
	isOtherAgent := e.agent == nil || (e.agent.GRPCSocket != "" && owner.PID != e.agent.PID)
	if alive && isOtherAgent {
		const stop = "stop it (in Teleport Connect, set hardwareKeyAgent.enabled to false)"
		inUse := &socket.InUseError{Path: e.GRPCSocket, Owner: owner}
		e.add(Broken, "other-agent", inUse.Error(), stop+", or run: "+e.restartCommandWith("--ssh-only=true"))
	} else if e.agent != nil && e.agent.GRPCError != "" {
		lines := strings.Split(e.agent.GRPCError, "\n")
		causes, fix := lines[:len(lines)-1], lines[len(lines)-1]
		e.add(Broken, "tsh-not-served", "the agent works for ssh, but not for tsh: "+strings.Join(causes, "; "), fix)
	}
}

func (e *examiner) addNoPrompt() {
	severity := Broken
	hasPIN := func(c pivagent.CardStatus) bool { return c.PINSecondsLeft > 0 }
	if e.agent != nil && slices.ContainsFunc(e.agent.Cards, hasPIN) {
		severity = Warning // Signing works while the PIN is cached.
	}
	pinentry := system.Install("pinentry-gnome3", "pinentry-gnome3", "pinentry-mac")
	unix := "run ssh and tsh in a terminal, where the agent can prompt; on a desktop, run: " + pinentry
	fix := system.Pick(unix, unix, "run `hwagent install` in your desktop session")
	e.add(severity, "no-prompt", "the agent cannot prompt for the PIN in this session",
		fix+"; before a script, cache the PIN with `hwagent unlock`")
}

// restartCommandWith returns the command that restarts the agent with its current flags and with
// the new ones. All new flags have the same name, and replace the current flags of that name.
func (e *examiner) restartCommandWith(newFlags ...string) string {
	var flags []string
	if e.agent != nil {
		name, _, _ := strings.Cut(newFlags[0], "=")
		for _, current := range e.agent.Flags {
			if !strings.HasPrefix(current, name+"=") {
				flags = append(flags, current)
			}
		}
	}
	return service.RestartCommand(e.ctx, append(flags, newFlags...))
}

func (e *examiner) canPrompt() bool {
	if e.agent != nil {
		return e.agent.Prompt != ""
	}
	if _, err := exec.LookPath(e.Pinentry); err != nil {
		e.Pinentry = ""
	}
	return prompt.New(e.Pinentry, slog.Default()).Local().Method(e.ctx, os.Getpid()) != ""
}

func (e *examiner) checkRunningAgent() {
	if warning, ok := Outdated(e.ctx, control.Client(e.SSHSocket), e.agent.Process); ok {
		e.findings = append(e.findings, warning)
	}
	if e.agent.Locked {
		e.add(Broken, "agent-locked", "the agent is locked", "ssh-add -X")
	}
	if e.agent.GRPCSocket != "" && !system.SameFile(filepath.Dir(e.agent.GRPCSocket), filepath.Dir(e.GRPCSocket)) {
		problem := fmt.Sprintf("the agent listens on %s, but tsh in this shell looks for %s: %s differs",
			e.agent.GRPCSocket, e.GRPCSocket, system.TempVariable+" or TELEPORT_KEY_AGENT_DIR")
		e.add(Broken, "agent-dir-differs", problem, e.restartCommandWith("--agent-dir="+filepath.Dir(e.GRPCSocket)))
	}
	home := os.Getenv("TELEPORT_HOME")
	isHome := func(other string) bool { return system.SameFile(other, home) }
	if home != "" && !slices.ContainsFunc(e.agent.TshHomes, isHome) {
		// The flag replaces the default homes, so the fix must name those too.
		var flags []string
		for _, dir := range slices.Concat(e.agent.TshHomes, []string{home}) {
			flags = append(flags, "--tsh-home="+dir)
		}
		e.add(Broken, "tsh-home-differs", "the agent does not read this shell's TELEPORT_HOME, "+home,
			e.restartCommandWith(flags...))
	}
	if upstream := e.agent.Upstream; upstream != "" {
		if _, alive := socket.AgentOwner(upstream); !alive || system.SameFile(upstream, e.SSHSocket) {
			e.add(Warning, "upstream-unusable", "the upstream agent "+upstream+" does not answer, or is hwagent itself",
				"start that agent, or give the right socket: "+e.restartCommandWith("--upstream=PATH"))
		}
	}
}
