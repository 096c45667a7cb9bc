// Package doctor finds out why signing does not work. It reports each cause only once.
package doctor

import (
	"context"
	"slices"

	"hwagent/certs"
	"hwagent/internal/control"
)

// Severity says whether a finding keeps the agent from working.
type Severity string

// The severities.
const (
	Broken  Severity = "broken"
	Warning Severity = "warning"
)

// A Finding is one cause and its fix. Its code is stable.
type Finding struct {
	Code     string   `json:"code"`
	Severity Severity `json:"severity"`
	Problem  string   `json:"problem"`
	Fix      string   `json:"fix"`
}

// A Report is the result of the checks. It is OK if no finding is Broken.
type Report struct {
	OK       bool      `json:"ok"`
	Findings []Finding `json:"findings"`
	Host     *Host     `json:"host,omitempty"` // It is nil unless a host was given.

	Connection *Connection `json:"connection,omitempty"` // It is nil without --connect.
}

// Config says where the shell that runs doctor expects the agent and the logins to be.
type Config struct {
	SSHSocket, GRPCSocket string
	Homes                 []string
	Pinentry              string
	Destination           string // This is the [LOGIN@]HOST to explain, or "".
}

// An examiner runs the checks and collects their findings.
type examiner struct {
	Config
	ctx            context.Context
	agent          *control.Status // It is nil if no agent answers.
	needsPIN       bool            // It is true if a marked key needs the PIN.
	findings       []Finding
	sshLogsInAgain bool // It is true if ssh to this host runs tsh login when the login has expired.
}

// Examine runs all checks. It reads the cards and the tsh homes itself. It never prompts, and spends no PIN
// try.
func Examine(ctx context.Context, config Config) Report {
	e := &examiner{Config: config, ctx: ctx, findings: []Finding{}}
	return e.report(e.examine())
}

// examine collects the findings, and returns the host if there is one and ssh accepts its name.
func (e *examiner) examine() *Host {
	status, agentErr := control.Client(e.SSHSocket).Status(e.ctx)
	homes := e.Homes
	if agentErr == nil {
		e.agent = &status
		isKnown := func(home string) bool { return slices.Contains(e.Homes, home) }
		homes = slices.Concat(homes, slices.DeleteFunc(slices.Clone(status.TshHomes), isKnown))
	}
	store := certs.NewStore(homes...)
	logins, _ := store.Logins()
	logins = slices.DeleteFunc(logins, func(l certs.Login) bool { return l.Hardware == nil })

	// If a host is given, only the things that its connection depends on are checked.
	var host *Host
	if e.Destination != "" {
		host, logins = e.checkHost(e.Destination, logins)
		if host == nil || !host.UsesAgent {
			return host
		}
		e.sshLogsInAgain = host.Way != ByOwnTsh
	}
	cards, sawAllCards := e.checkCards()
	e.addFileProblems(store.Problems())
	e.checkLogins(logins, cards, sawAllCards)
	e.checkAgent(agentErr)
	e.checkSSH(logins)
	e.checkPlatform()
	if host == nil {
		e.checkGitSigningKey(logins)
	}
	return host
}

func (e *examiner) report(host *Host) Report {
	isBroken := slices.ContainsFunc(e.findings, func(f Finding) bool { return f.Severity == Broken })
	return Report{OK: !isBroken, Findings: e.findings, Host: host}
}

func (e *examiner) add(severity Severity, code, problem, fix string) {
	e.findings = append(e.findings, Finding{code, severity, problem, fix})
}
