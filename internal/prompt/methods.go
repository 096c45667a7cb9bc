package prompt

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"hwagent/internal/platform/peer"
	"hwagent/internal/platform/terminal"
)

// noDesktop is an environment that keeps a dialog program from using the agent's desktop.
var noDesktop = []string{
	"DISPLAY=",
	"WAYLAND_DISPLAY=",
	"DBUS_SESSION_BUS_ADDRESS=disabled:",
	"GDK_BACKEND=x11",
	"QT_QPA_PLATFORM=xcb",
}

// methods returns the methods that can reach the caller's user, best first. It gathers the situation, and builds
// the methods for each kind that applies.
func (p *Prompter) methods(ctx context.Context, caller int, hasTerminal bool) []method {
	remote := peer.IsRemote(caller)
	// A dialog is started with one of these environments.
	displays, withoutDisplay := remoteDesktops(caller), noDesktop
	if !remote {
		displays, withoutDisplay = desktops(ctx, caller), nil
	}
	s := situation{
		remote:         remote,
		desktop:        len(displays) > 0,
		callerTerminal: hasTerminal,
		agentTerminal:  terminal.Available(),
		agentRemote:    peer.IsRemote(os.Getpid()),
		pinentry:       pinentryKindOf(p.pinentry),
		askpassRequire: os.Getenv("SSH_ASKPASS_REQUIRE"),
	}
	if !s.desktop {
		displays = [][]string{withoutDisplay}
	}
	var methods []method
	for _, kind := range s.methodKinds() {
		for _, m := range p.methodsFor(kind, caller, displays) {
			if s.isOnDesktop(kind) {
				m = p.withTerminalHint(caller, m)
				m.isDialog = true
			}
			methods = append(methods, m)
		}
	}
	return methods
}

// methodsFor returns the methods of one kind. There are none if its programs are not installed.
func (p *Prompter) methodsFor(kind methodKind, caller int, displays [][]string) []method {
	switch kind {
	case pinentryOnCallerTerminal:
		return []method{p.onCallerTerminal(caller, p.pinentry, pinentryForCaller(caller, p.pinentry, displays[0]))}
	case pinentryOnAgentTerminal:
		return []method{p.onAgentTerminal(p.pinentry, pinentryForAgent(p.pinentry, displays[0]))}
	case pinentryInWindow:
		return []method{pinentry(p.pinentry, displays[0], "", "")}
	case desktopPinentry:
		return installedPinentries(displays)
	case sshAskpass:
		return askpassMethods(displays)
	case systemDialog:
		return nativeMethods()
	case callerTerminal:
		return []method{p.onCallerTerminal(caller, string(kind), askOnTerminal)}
	case agentTerminal:
		return []method{p.onAgentTerminal(string(kind), askOnTerminal)}
	}
	return nil
}

func installedPinentries(displays [][]string) (methods []method) {
	for _, env := range displays {
		for _, name := range graphicalPinentries(env) {
			if program, err := exec.LookPath(name); err == nil {
				methods = append(methods, pinentry(program, env, "", ""))
			}
		}
	}
	return methods
}

func pinentryKindOf(program string) pinentryKind {
	if program == "" {
		return noPinentry
	}
	name := resolvedName(program)
	if name == "pinentry-curses" || name == "pinentry-tty" {
		return terminalPinentry
	}
	for _, graphical := range graphicalPinentries(nil) {
		if name == filepath.Base(graphical) {
			return graphicalPinentry
		}
	}
	return unknownPinentry
}

// remoteDesktops returns the environment for the display that `ssh -X` gave the caller, if any. A display without
// a host name is on this machine, and does not count.
func remoteDesktops(caller int) [][]string {
	env := peer.Environ(caller)
	display := lookupEnv(env, "DISPLAY")
	if host, _, _ := strings.Cut(display, ":"); runtime.GOOS != "linux" || host == "" || host == "unix" {
		return nil
	}
	return [][]string{append(slices.Clone(noDesktop), "DISPLAY="+display, "XAUTHORITY="+lookupEnv(env, "XAUTHORITY"))}
}

// resolvedName returns a program's base name after following symlinks. Plain "pinentry" is usually a symlink.
func resolvedName(program string) string {
	if path, err := exec.LookPath(program); err == nil {
		program, _ = filepath.EvalSymlinks(path)
	}
	return filepath.Base(program)
}
