package prompt

import "slices"

// A situation holds the facts that decide where the user is prompted.
type situation struct {
	remote  bool // the caller runs in a login from another machine
	desktop bool // there is a display that the user can see

	callerTerminal bool // the caller's terminal may be used, and no other program has changed its mode
	agentTerminal  bool // the agent runs in the foreground of a terminal
	agentRemote    bool // the agent also runs in a login from another machine

	pinentry       pinentryKind // the kind of the --pinentry program
	askpassRequire string       // the value of SSH_ASKPASS_REQUIRE
}

// A pinentryKind says where a pinentry prompts, judging by the program's name.
type pinentryKind int

const (
	noPinentry pinentryKind = iota
	terminalPinentry
	graphicalPinentry
	unknownPinentry
)

// A methodKind is a kind of prompt and the place where it appears. One kind can yield several methods, such as one
// for each installed pinentry.
type methodKind string

const (
	pinentryOnCallerTerminal methodKind = "--pinentry on the caller's terminal"
	pinentryOnAgentTerminal  methodKind = "--pinentry on the agent's terminal"
	pinentryInWindow         methodKind = "--pinentry in a window"
	desktopPinentry          methodKind = "the desktop's pinentry"
	sshAskpass               methodKind = "SSH_ASKPASS"
	systemDialog             methodKind = "the system's dialog"
	callerTerminal           methodKind = "the caller's terminal"
	agentTerminal            methodKind = "the agent's terminal"
)

// methodKinds returns the kinds of method that can reach the user, best first.
func (s situation) methodKinds() []methodKind {
	kinds := s.pinentryMethodKinds()
	if s.desktop {
		kinds = append(kinds, desktopPinentry)
	}
	// An askpass program that cannot reach a display fails exactly as if it were cancelled, so it comes after the
	// pinentries.
	if s.usesAskpass() {
		kinds = append(kinds, sshAskpass)
	}
	if !s.remote {
		kinds = append(kinds, systemDialog)
	}
	if s.callerTerminal {
		kinds = append(kinds, callerTerminal)
	}
	if s.seesAgentTerminal() {
		kinds = append(kinds, agentTerminal)
	}
	return kinds
}

// pinentryMethodKinds returns where the --pinentry program is used: one kind, or none.
func (s situation) pinentryMethodKinds() []methodKind {
	switch {
	case s.pinentry == noPinentry:
		return nil
	case s.desktop && s.pinentry != terminalPinentry:
		return []methodKind{pinentryInWindow}
	case s.remote && s.pinentry == graphicalPinentry:
		return nil // It might find this machine's desktop by itself, where the user would not see it.
	case s.callerTerminal:
		return []methodKind{pinentryOnCallerTerminal}
	case s.seesAgentTerminal():
		return []methodKind{pinentryOnAgentTerminal}
	case s.pinentry != terminalPinentry:
		return []methodKind{pinentryInWindow} // It may have its own way to reach the user.
	}
	return nil
}

// isOnDesktop reports whether a method of this kind opens a window on the desktop.
func (s situation) isOnDesktop(kind methodKind) bool {
	graphical := []methodKind{pinentryInWindow, desktopPinentry, sshAskpass, systemDialog}
	return s.desktop && slices.Contains(graphical, kind)
}

// usesAskpass reports whether SSH_ASKPASS may be used, by OpenSSH's rules for SSH_ASKPASS_REQUIRE.
func (s situation) usesAskpass() bool {
	return s.askpassRequire == "force" || (s.desktop && s.askpassRequire != "never")
}

// seesAgentTerminal reports whether the user can see the agent's terminal. A remote user cannot if that terminal
// is on this machine's desktop.
func (s situation) seesAgentTerminal() bool {
	return s.agentTerminal && (!s.remote || s.agentRemote)
}
