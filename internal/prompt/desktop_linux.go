package prompt

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/godbus/dbus/v5"

	"hwagent/internal/platform/peer"
)

const busTimeout = time.Second

// desktops returns the environments in which a window may open: our own, the one
// that the desktop has given systemd since, and the caller's.
func desktops(ctx context.Context, caller int) (found [][]string) {
	add := func(env []string, more ...string) {
		var kept []string
		for _, name := range append(more, desktopVariables...) {
			if value := lookup(env, name); value != "" {
				kept = append(kept, name+"="+value)
			}
		}
		if lookup(kept, "DISPLAY")+lookup(kept, "WAYLAND_DISPLAY") != "" &&
			!slices.ContainsFunc(found, func(other []string) bool { return slices.Equal(other, kept) }) {
			found = append(found, kept)
		}
	}
	add(os.Environ())
	add(managerEnvironment(ctx), "SSH_ASKPASS")
	add(peer.Environ(caller))
	return found
}

func managerEnvironment(ctx context.Context) (env []string) {
	ctx, cancel := context.WithTimeout(ctx, busTimeout)
	defer cancel()
	bus, err := sessionBus(ctx, 0)
	if err != nil {
		return nil
	}
	defer bus.Close()
	const manager = "org.freedesktop.systemd1"
	_ = bus.Object(manager, "/org/freedesktop/systemd1").CallWithContext(ctx,
		"org.freedesktop.DBus.Properties.Get", dbus.FlagNoAutoStart, manager+".Manager", "Environment").Store(&env)
	return env
}

// sessionBus never starts a bus, and never leaves the machine. The connection
// ends with ctx.
func sessionBus(ctx context.Context, caller int) (*dbus.Conn, error) {
	const variable = "DBUS_SESSION_BUS_ADDRESS"
	addresses := []string{os.Getenv(variable), lookup(peer.Environ(caller), variable)}
	if dir := os.Getenv("XDG_RUNTIME_DIR"); dir != "" {
		addresses = append(addresses, "unix:path="+dbus.EscapeBusAddressValue(filepath.Join(dir, "bus")))
	}
	for _, address := range addresses {
		if address, _, _ = strings.Cut(address, ";"); strings.HasPrefix(address, "unix:") {
			if bus, err := dbus.Connect(address, dbus.WithContext(ctx)); err == nil {
				return bus, nil
			}
		}
	}
	return nil, errors.New("no session bus")
}

// graphicalPinentries lists the desktop's own first. Plain "pinentry" is left out,
// since it may be one for terminals.
func graphicalPinentries(env []string) []string {
	gnome := []string{"pinentry-gnome3"}
	others := []string{"pinentry-qt", "pinentry-qt5", "pinentry-gtk-2", "pinentry-gtk", "pinentry-fltk", "pinentry-x11"}
	desktop := lookup(env, "XDG_CURRENT_DESKTOP")
	if strings.Contains(desktop, "KDE") || strings.Contains(desktop, "LXQt") {
		return slices.Concat(others, gnome)
	}
	return slices.Concat(gnome, others)
}

// nativeMethods is empty, as Linux has no dialog of its own.
func nativeMethods() []method { return nil }
