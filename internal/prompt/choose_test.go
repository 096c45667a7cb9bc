package prompt

import (
	"slices"
	"testing"
)

func TestWhereToAsk(t *testing.T) {
	for _, c := range []struct {
		name string
		situation
		want []way
	}{
		{"cron", situation{}, []way{systemDialog}},
		{
			"everything at hand",
			situation{desktop: true, callersTerminal: true, agentsTerminal: true, pinentry: unknownPinentry},
			[]way{pinentryInWindow, desktopsPinentry, sshAskpass, systemDialog, callersTerminal, agentsTerminal},
		},
		{"a remote login", situation{remote: true, callersTerminal: true}, []way{callersTerminal}},
		{"ssh -X", situation{remote: true, desktop: true}, []way{desktopsPinentry, sshAskpass}},
		{"a remote login, and the agent in a local terminal", situation{remote: true, agentsTerminal: true}, nil},
		{
			"a remote login, and the agent in one too",
			situation{remote: true, agentsTerminal: true, agentRemote: true},
			[]way{agentsTerminal},
		},
		{"askpass is forced", situation{askpassRequire: "force"}, []way{sshAskpass, systemDialog}},
		{"askpass is off", situation{desktop: true, askpassRequire: "never"}, []way{desktopsPinentry, systemDialog}},
	} {
		if got := c.ways(); !slices.Equal(got, c.want) {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}

func TestWhereThePinentryIsPointed(t *testing.T) {
	const none, window = way(""), pinentryInWindow
	const callers, agents = pinentryOnCallersTerminal, pinentryOnAgentsTerminal
	for _, c := range []struct {
		situation
		terminal, graphical, unknown way
	}{
		{situation{}, none, window, window},
		{situation{desktop: true}, none, window, window},
		{situation{desktop: true, callersTerminal: true}, callers, window, window},
		{situation{callersTerminal: true, agentsTerminal: true}, callers, callers, callers},
		{situation{agentsTerminal: true}, agents, agents, agents},
		{situation{remote: true, desktop: true}, none, window, window},
		{situation{remote: true, callersTerminal: true}, callers, none, callers},
		{situation{remote: true, agentsTerminal: true}, none, none, window},
		{situation{remote: true, agentsTerminal: true, agentRemote: true}, agents, none, agents},
	} {
		for kind, want := range map[pinentryKind]way{
			noPinentry: none, terminalPinentry: c.terminal, graphicalPinentry: c.graphical, unknownPinentry: c.unknown,
		} {
			s := c.situation
			s.pinentry = kind
			if got := append(s.pinentryWays(), none)[0]; got != want {
				t.Errorf("%+v: got %q, want %q", s, got, want)
			}
		}
	}
}
