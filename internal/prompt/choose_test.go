package prompt

import (
	"slices"
	"testing"
)

func TestMethodOrder(t *testing.T) {
	for _, c := range []struct {
		name string
		situation
		want []methodKind
	}{
		{"cron", situation{}, []methodKind{systemDialog}},
		{
			"everything at hand",
			situation{desktop: true, callerTerminal: true, agentTerminal: true, pinentry: unknownPinentry},
			[]methodKind{pinentryInWindow, desktopPinentry, sshAskpass, systemDialog, callerTerminal, agentTerminal},
		},
		{"a remote login", situation{remote: true, callerTerminal: true}, []methodKind{callerTerminal}},
		{"ssh -X", situation{remote: true, desktop: true}, []methodKind{desktopPinentry, sshAskpass}},
		{"a remote login, and the agent in a local terminal", situation{remote: true, agentTerminal: true}, nil},
		{
			"a remote login, and the agent in one too",
			situation{remote: true, agentTerminal: true, agentRemote: true},
			[]methodKind{agentTerminal},
		},
		{"askpass is forced", situation{askpassRequire: "force"}, []methodKind{sshAskpass, systemDialog}},
		{"askpass is off", situation{desktop: true, askpassRequire: "never"}, []methodKind{desktopPinentry, systemDialog}},
	} {
		if got := c.methodKinds(); !slices.Equal(got, c.want) {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}

func TestWherePinentryRuns(t *testing.T) {
	const none, window = methodKind(""), pinentryInWindow
	const callers, agents = pinentryOnCallerTerminal, pinentryOnAgentTerminal
	for _, c := range []struct {
		situation
		terminal, graphical, unknown methodKind
	}{
		{situation{}, none, window, window},
		{situation{desktop: true}, none, window, window},
		{situation{desktop: true, callerTerminal: true}, callers, window, window},
		{situation{callerTerminal: true, agentTerminal: true}, callers, callers, callers},
		{situation{agentTerminal: true}, agents, agents, agents},
		{situation{remote: true, desktop: true}, none, window, window},
		{situation{remote: true, callerTerminal: true}, callers, none, callers},
		{situation{remote: true, agentTerminal: true}, none, none, window},
		{situation{remote: true, agentTerminal: true, agentRemote: true}, agents, none, agents},
	} {
		for kind, want := range map[pinentryKind]methodKind{
			noPinentry: none, terminalPinentry: c.terminal, graphicalPinentry: c.graphical, unknownPinentry: c.unknown,
		} {
			s := c.situation
			s.pinentry = kind
			if got := append(s.pinentryMethodKinds(), none)[0]; got != want {
				t.Errorf("%+v: got %q, want %q", s, got, want)
			}
		}
	}
}
