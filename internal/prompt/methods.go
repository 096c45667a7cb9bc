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
var noDesktop = []string{"DISPLAY=", "WAYLAND_DISPLAY=", "DBUS_SESSION_BUS_ADDRESS=disabled:", "GDK_BACKEND=x11", "QT_QPA_PLATFORM=xcb"}

// methods returns the ways to reach the person behind caller, the best first.
func (p *Prompter) methods(ctx context.Context, caller int) (methods []method) {
	remote := peer.Remote(caller)
	screens, blind := remoteDesktops(caller), noDesktop
	if !remote {
		screens, blind = desktops(ctx, caller), nil
	}
	// A remote caller does not see a terminal that is on this machine's desktop.
	theirs, ours := p.canAskOn(caller), terminal.Available() && (!remote || peer.Remote(os.Getpid()))

	if program := p.pinentry; program != "" {
		env, name := append(screens, blind)[0], realName(program)
		textual := name == "pinentry-curses" || name == "pinentry-tty"
		switch windowed := len(screens) > 0 && !textual; {
		case !windowed && remote && slices.ContainsFunc(graphicalPinentries(nil), func(g string) bool { return filepath.Base(g) == name }):
		case !windowed && theirs:
			methods = append(methods, p.pinentryOnCallers(caller, program, env))
		case !windowed && ours:
			methods = append(methods, p.pinentryOnOurs(program, env))
		case !textual:
			methods = append(methods, pinentry(program, env, "", ""))
		}
	}
	for _, env := range screens {
		for _, name := range graphicalPinentries(env) {
			if program, err := exec.LookPath(name); err == nil {
				methods = append(methods, pinentry(program, env, "", ""))
			}
		}
	}
	methods = append(methods, askpassMethods(screens, blind)...)
	if !remote {
		methods = append(methods, nativeMethods()...)
	}
	if theirs {
		methods = append(methods, p.onCallers(caller, "the caller's terminal", askOn))
	}
	if ours {
		methods = append(methods, p.onOurs("the agent's terminal", askOn))
	}
	return methods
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
