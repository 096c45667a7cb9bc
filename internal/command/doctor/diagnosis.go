package doctor

import (
	"cmp"
	"os"
	"slices"
	"strings"
	"time"

	"hwagent/internal/route/progress"
	"hwagent/internal/text"
	"hwagent/pivagent"
)

// A diagnosis holds the evidence for finding the step at which a connection failed. How far ssh and `hwagent
// proxy` got narrows it down. A refusal by the agent, or else a finding, then names the cause.
type diagnosis struct {
	examiner      *examiner
	host          *Host // It is nil if ssh rejects its configuration or the name.
	attempt       attempt
	uses          []pivagent.UseStatus // These are this connection's requests to the agent, newest first.
	isInterrupted bool
}

// A failure is the step that failed, or all that may have, and the cause.
type failure struct {
	steps []progress.Step
	cause Finding
	// reached is the first step that the connection did not show to work.
	reached progress.Step
}

// usesSince returns the agent's signatures and refusals for this process and its descendants.
func (e *examiner) usesSince(started time.Time) []pivagent.UseStatus {
	if e.agent == nil {
		return nil
	}
	commandPID := pivagent.CommandBehind(os.Getpid()).PID
	return slices.DeleteFunc(slices.Clone(e.agent.Recent), func(u pivagent.UseStatus) bool {
		return u.Time.Before(started) || u.Ran.PID != commandPID
	})
}

// A position is where a connection ended.
type position struct {
	// steps has the step that was under way, or all that may have been.
	steps []progress.Step
	// causes has the steps whose findings can explain an end at this point, in order.
	causes []progress.Step
}

func positionAt(step progress.Step, causes ...progress.Step) position {
	return position{[]progress.Step{step}, causes}
}

func (d diagnosis) position() position {
	switch step := d.attempt.reached(); step {
	case progress.Session:
		return positionAt(step)
	case progress.Node, progress.Certificate, progress.LoginName:
		return positionAt(step, progress.Config, progress.Route, step)
	}

	// No SSH server has answered.
	if d.host == nil || d.attempt.log == "" {
		return positionAt(progress.Config, progress.Config)
	}
	proxyOrNode := []progress.Step{progress.Proxy, progress.Node}
	signing := []progress.Step{progress.Agent, progress.Card, progress.Login}
	switch d.host.Way {
	case Direct:
		return positionAt(progress.Node, progress.Route, progress.Node)
	case ByOwnRoute:
		return position{steps: proxyOrNode}
	case ByOwnTsh:
		return position{proxyOrNode, signing}
	}
	switch step := d.attempt.proxyStep; step {
	case progress.Agent:
		return positionAt(step, signing...)
	case progress.Login:
		return positionAt(step, progress.Card, progress.Proxy)
	case progress.Dial: // tsh has failed with an error that `hwagent proxy` does not know.
		return position{proxyOrNode, []progress.Step{progress.Proxy}}
	case progress.Proxy, progress.Node, progress.LoginName:
		return positionAt(step, step)
	}
	notStarted := []progress.Step{progress.Config, progress.Route}
	return position{notStarted, notStarted}
}

// findingCodesByStep lists the findings that can make each step fail.
var findingCodesByStep = map[progress.Step][]string{
	progress.Config: {
		"ssh-config-unreadable", "host-refused", "ssh-files-damaged", "ssh-setting-shuts-out", "host-without-agent",
	},
	progress.Route: {"include-not-in-force", "host-without-block", "node-not-accepted", "leaf-not-accepted"},
	progress.Agent: {
		"agent-not-running", "agent-not-answering", "agent-locked", "other-agent", "tsh-not-served", "memlock",
		"agent-dir-differs", "tsh-home-differs",
	},
	progress.Card: {
		"pcscd-missing", "pcscd-refused", "no-card", "no-piv", "card-unreadable", "card-busy", "pin-blocked",
		"factory-pin", "slot-unmarked", "slot-wrong-key", "slot-unreadable", "p384-key",
	},
	progress.Login:       {"no-login", "login-expired"},
	progress.Proxy:       {"no-tsh"},
	progress.Node:        {"no-such-node"},
	progress.Certificate: {"no-host-ca"},
	progress.LoginName:   {"login-not-admitted", "plain-hardware-key"},
}

func (d diagnosis) findFailure() failure {
	p := d.position()
	reached := p.steps[0]
	blame := func(step progress.Step, cause Finding) failure {
		return failure{[]progress.Step{step}, cause, reached}
	}
	if d.isInterrupted {
		return failure{p.steps, sshFailed("ssh was interrupted before it finished", d.fixFor(reached)), reached}
	}
	if step, cause, ok := d.refusal(); ok && reached != progress.Session {
		return blame(step, cause)
	}
	for _, step := range p.causes {
		explains := func(f Finding) bool { return slices.Contains(findingCodesByStep[step], f.Code) }
		if i := slices.IndexFunc(d.examiner.findings, explains); i >= 0 {
			return blame(step, d.examiner.findings[i])
		}
	}
	problem := stepProblems[reached]
	if len(p.steps) > 1 {
		problem = "ssh failed, and doctor cannot tell whether at the " + string(p.steps[0]) +
			" or at the " + string(p.steps[1])
	}
	return failure{p.steps, sshFailed(problem, d.fixFor(reached)), reached}
}

// refusal returns the agent's latest refusal to sign for this connection.
func (d diagnosis) refusal() (progress.Step, Finding, bool) {
	i := slices.IndexFunc(d.uses, func(u pivagent.UseStatus) bool {
		return u.Outcome != pivagent.Signed && u.Outcome != pivagent.ClientLeft
	})
	if i < 0 {
		return "", Finding{}, false
	}
	step := progress.Card
	switch d.uses[i].Outcome {
	case pivagent.Locked, pivagent.NoPrompt, pivagent.Overloaded, pivagent.ForwardingDenied:
		step = progress.Agent
	case pivagent.LoginExpired:
		step = progress.Login
	}
	reason, fix, _ := strings.Cut(text.Lines(d.uses[i].Reason), "\n")
	cause := Finding{Code: "agent-refused", Problem: "the agent did not sign: " + reason, Fix: cmp.Or(fix, "try again")}
	return step, cause, true
}

// sharedFailure returns the failure for a host that a new connection reaches, but the open ControlMaster
// connection does not.
func (d diagnosis) sharedFailure() failure {
	cause := Finding{
		Code:    "master-broken",
		Problem: "a new connection works, but ssh uses your open ControlMaster connection, and that fails or hangs",
		Fix:     "stop that ssh process, or run: ssh -O exit " + d.destination(),
	}
	return failure{[]progress.Step{progress.Session}, cause, progress.Session}
}

func (d diagnosis) destination() string { return text.ShellWord(text.Clean(d.examiner.Destination)) }

// steps returns the status of each step. failed is empty if ssh has worked.
func (d diagnosis) steps(failed failure) (steps []Step) {
	for _, name := range progress.Steps {
		status := Unchecked
		switch {
		case slices.Contains(failed.steps, name) && len(failed.steps) > 1:
			status = Suspect
		case slices.Contains(failed.steps, name):
			status = Failed
		case !d.needs(name):
			status = Unused
		case failed.reached == "" || d.hasPassed(name, failed):
			status = Passed
		}
		steps = append(steps, Step{name, status})
	}
	return steps
}

func (d diagnosis) needs(step progress.Step) bool {
	if d.host == nil {
		return true
	}
	switch step {
	case progress.Agent:
		return d.host.UsesAgent
	case progress.Card, progress.Login:
		usedCard := slices.ContainsFunc(d.uses, func(u pivagent.UseStatus) bool { return u.Serial != 0 })
		return usedCard || (d.host.usesTsh() && d.host.UsesAgent)
	case progress.Proxy:
		return d.host.Way != Direct
	}
	return true
}

// hasPassed reports whether a step of a failed connection is known to work.
func (d diagnosis) hasPassed(step progress.Step, failed failure) bool {
	isBefore := func(other progress.Step) bool {
		return slices.Index(progress.Steps, step) < slices.Index(progress.Steps, other)
	}
	if d.attempt.reached() != "" || failed.reached == progress.Session {
		return isBefore(failed.reached)
	}
	// No SSH server has answered. `hwagent proxy` checks the login and its name before it uses the card or dials.
	switch step {
	case progress.Card:
		return slices.ContainsFunc(d.uses, func(u pivagent.UseStatus) bool { return u.Outcome == pivagent.Signed })
	case progress.Proxy:
		return failed.reached == progress.Node
	case progress.Node, progress.Certificate:
		return false
	}
	return isBefore(failed.steps[0])
}
