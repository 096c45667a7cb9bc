// Package doctor finds out why signing does not work. One cause gives one finding.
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

// A Report is OK if nothing in it is broken.
type Report struct {
	OK       bool      `json:"ok"`
	Findings []Finding `json:"findings"`
	Host     *Host     `json:"host,omitempty"` // if one was asked about

	Connection *Connection `json:"connection,omitempty"` // if one was tried
}

// Config is where the asking shell expects things.
type Config struct {
	SSHSocket, GRPCSocket string
	Homes                 []string
	Pinentry              string
	Destination           string // a host to explain, as ssh takes it, or ""
}

type exam struct {
	Config
	ctx      context.Context
	agent    *control.Status // nil if none answers
	needsPIN bool            // some marked key does
	findings []Finding
	renews   bool // the host's ssh runs tsh login by itself
}

// Examine reads the cards and homes afresh. It never prompts and spends no PIN try.
func Examine(ctx context.Context, config Config) Report {
	e := &exam{Config: config, ctx: ctx, findings: []Finding{}}
	return e.report(e.examine())
}

// examine collects the findings, and returns the host if there is one and ssh accepts its name.
func (e *exam) examine() *Host {
	status, agentErr := control.Client(e.SSHSocket).Status(e.ctx)
	homes := e.Homes
	if agentErr == nil {
		e.agent = &status
		homes = append(slices.Clone(homes), slices.DeleteFunc(slices.Clone(status.TshHomes), func(home string) bool {
			return slices.Contains(e.Homes, home)
		})...)
	}
	store := certs.NewStore(homes...)
	logins, _ := store.Logins()
	logins = slices.DeleteFunc(logins, func(l certs.Login) bool { return l.Hardware == nil })

	// For one host, only what lies on its way counts.
	var host *Host
	if e.Destination != "" {
		host, logins = e.host(e.Destination, logins)
		if host == nil || !host.UsesAgent {
			return host
		}
		e.renews = host.Way != ByOwnTsh
	}
	cards, complete := e.cards()
	e.files(store.Problems())
	e.logins(logins, cards, complete)
	e.process(agentErr)
	e.ssh(logins)
	e.system()
	if host == nil {
		e.signingKey(logins)
	}
	return host
}

func (e *exam) report(host *Host) Report {
	isBroken := slices.ContainsFunc(e.findings, func(f Finding) bool { return f.Severity == Broken })
	return Report{OK: !isBroken, Findings: e.findings, Host: host}
}

func (e *exam) add(severity Severity, code, problem, fix string) {
	e.findings = append(e.findings, Finding{code, severity, problem, fix})
}
