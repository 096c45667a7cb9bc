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

// noDesktop keeps a dialog off the desktop that the agent has.
var noDesktop = []string{
	"DISPLAY=",
	"WAYLAND_DISPLAY=",
	"DBUS_SESSION_BUS_ADDRESS=disabled:",
	"GDK_BACKEND=x11",
	"QT_QPA_PLATFORM=xcb",
}

// methods returns the means to reach the person behind caller, the best first. It
// finds out the situation, and makes methods of the ways that follow from it.
func (p *Prompter) methods(ctx context.Context, caller int, hasTerminal bool) []method {
	remote := peer.Remote(caller)
	// A dialog is started with one of these environments.
	displays, withoutDisplay := remoteDesktops(caller), noDesktop
	if !remote {
		displays, withoutDisplay = desktops(ctx, caller), nil
	}
	s := situation{
		remote:          remote,
		desktop:         len(displays) > 0,
		callersTerminal: hasTerminal,
		agentsTerminal:  terminal.Available(),
		agentRemote:     peer.Remote(os.Getpid()),
		pinentry:        kindOf(p.pinentry),
		askpassRequire:  os.Getenv("SSH_ASKPASS_REQUIRE"),
	}
	if !s.desktop {
		displays = [][]string{withoutDisplay}
	}
	var methods []method
	for _, w := range s.ways() {
		for _, m := range p.methodsFor(w, caller, displays) {
			if s.isOnDesktop(w) {
				m = p.pointedOut(caller, m)
				m.isDialog = true
			}
			methods = append(methods, m)
		}
	}
	return methods
}

// methodsFor returns none for a way whose programs are not installed.
func (p *Prompter) methodsFor(w way, caller int, displays [][]string) []method {
	switch w {
	case pinentryOnCallersTerminal:
		return []method{p.onCallersTerminal(caller, p.pinentry, pinentryFor(caller, p.pinentry, displays[0]))}
	case pinentryOnAgentsTerminal:
		return []method{p.onAgentsTerminal(p.pinentry, pinentryForAgent(p.pinentry, displays[0]))}
	case pinentryInWindow:
		return []method{pinentry(p.pinentry, displays[0], "", "")}
	case desktopsPinentry:
		return installedPinentries(displays)
	case sshAskpass:
		return askpassMethods(displays)
	case systemDialog:
		return nativeMethods()
	case callersTerminal:
		return []method{p.onCallersTerminal(caller, string(w), askOn)}
	case agentsTerminal:
		return []method{p.onAgentsTerminal(string(w), askOn)}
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

func kindOf(program string) pinentryKind {
	if program == "" {
		return noPinentry
	}
	name := realName(program)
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

// remoteDesktops returns the display that `ssh -X` has given a caller. One without
// a host name is this machine's.
func remoteDesktops(caller int) [][]string {
	env := peer.Environ(caller)
	display := lookup(env, "DISPLAY")
	if host, _, _ := strings.Cut(display, ":"); runtime.GOOS != "linux" || host == "" || host == "unix" {
		return nil
	}
	return [][]string{append(slices.Clone(noDesktop), "DISPLAY="+display, "XAUTHORITY="+lookup(env, "XAUTHORITY"))}
}

// realName sees through a link, which plain "pinentry" usually is.
func realName(program string) string {
	if path, err := exec.LookPath(program); err == nil {
		program, _ = filepath.EvalSymlinks(path)
	}
	return filepath.Base(program)
}
