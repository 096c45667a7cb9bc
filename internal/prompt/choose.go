package prompt

import "slices"

// A situation is all that decides where the person behind a caller is asked.
type situation struct {
	remote  bool // the caller belongs to a login from another machine
	desktop bool // there is a display that the person sees

	callersTerminal bool // it may be used, and is not set up for another program
	agentsTerminal  bool // the agent runs in the foreground of one
	agentRemote     bool // the agent, too, belongs to a login from another machine

	pinentry       pinentryKind // of --pinentry
	askpassRequire string       // SSH_ASKPASS_REQUIRE
}

// A pinentryKind is what a pinentry's name says about where it asks.
type pinentryKind int

const (
	noPinentry pinentryKind = iota
	terminalPinentry
	graphicalPinentry
	unknownPinentry
)

// A way is a kind of dialog, in a kind of place.
type way string

const (
	pinentryOnCallersTerminal way = "--pinentry on the caller's terminal"
	pinentryOnAgentsTerminal  way = "--pinentry on the agent's terminal"
	pinentryInWindow          way = "--pinentry in a window"
	desktopsPinentry          way = "the desktop's pinentry"
	sshAskpass                way = "SSH_ASKPASS"
	systemDialog              way = "the system's dialog"
	callersTerminal           way = "the caller's terminal"
	agentsTerminal            way = "the agent's terminal"
)

// ways returns the ways to reach the person, the best first.
func (s situation) ways() []way {
	ways := s.pinentryWays()
	if s.desktop {
		ways = append(ways, desktopsPinentry)
	}
	// One that cannot reach a display fails just as it does when it is cancelled, so
	// it comes after the pinentries.
	if s.usesAskpass() {
		ways = append(ways, sshAskpass)
	}
	if !s.remote {
		ways = append(ways, systemDialog)
	}
	if s.callersTerminal {
		ways = append(ways, callersTerminal)
	}
	if s.seesAgentsTerminal() {
		ways = append(ways, agentsTerminal)
	}
	return ways
}

// pinentryWays returns the way in which --pinentry is used, if there is one.
func (s situation) pinentryWays() []way {
	switch {
	case s.pinentry == noPinentry:
		return nil
	case s.desktop && s.pinentry != terminalPinentry:
		return []way{pinentryInWindow}
	case s.remote && s.pinentry == graphicalPinentry:
		return nil // it might find this machine's desktop by itself
	case s.callersTerminal:
		return []way{pinentryOnCallersTerminal}
	case s.seesAgentsTerminal():
		return []way{pinentryOnAgentsTerminal}
	case s.pinentry != terminalPinentry:
		return []way{pinentryInWindow} // it may know a way that we do not
	}
	return nil
}

// isOnDesktop reports whether w opens a window there.
func (s situation) isOnDesktop(w way) bool {
	return s.desktop && slices.Contains([]way{pinentryInWindow, desktopsPinentry, sshAskpass, systemDialog}, w)
}

// usesAskpass follows OpenSSH.
func (s situation) usesAskpass() bool {
	return s.askpassRequire == "force" || (s.desktop && s.askpassRequire != "never")
}

// seesAgentsTerminal is false for a remote caller if that terminal is on this machine's desktop.
func (s situation) seesAgentsTerminal() bool {
	return s.agentsTerminal && (!s.remote || s.agentRemote)
}
