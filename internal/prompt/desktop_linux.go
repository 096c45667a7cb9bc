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

// desktops returns the environments in which a window may open: this process's, the one that the desktop has since
// given to systemd, and the caller's.
func desktops(ctx context.Context, caller int) (found [][]string) {
	add := func(env []string, more ...string) {
		var kept []string
		for _, name := range append(more, desktopVariables...) {
			if value := lookupEnv(env, name); value != "" {
				kept = append(kept, name+"="+value)
			}
		}
		if lookupEnv(kept, "DISPLAY")+lookupEnv(kept, "WAYLAND_DISPLAY") != "" &&
			!slices.ContainsFunc(found, func(other []string) bool { return slices.Equal(other, kept) }) {
			found = append(found, kept)
		}
	}
	add(os.Environ())
	add(systemdEnvironment(ctx), "SSH_ASKPASS")
	add(peer.Environ(caller))
	return found
}

// systemdEnvironment returns the environment of the user's systemd, or nil.
func systemdEnvironment(ctx context.Context) (env []string) {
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

// sessionBus connects to the D-Bus session bus. It never starts a bus, and uses only Unix sockets. The connection
// is closed when ctx ends.
func sessionBus(ctx context.Context, caller int) (*dbus.Conn, error) {
	const variable = "DBUS_SESSION_BUS_ADDRESS"
	addresses := []string{os.Getenv(variable), lookupEnv(peer.Environ(caller), variable)}
	if dir := os.Getenv("XDG_RUNTIME_DIR"); dir != "" {
		addresses = append(addresses, "unix:path="+dbus.EscapeBusAddressValue(filepath.Join(dir, "bus")))
	}
	for _, address := range addresses {
		address, _, _ = strings.Cut(address, ";")
		if strings.HasPrefix(address, "unix:") {
			if bus, err := dbus.Connect(address, dbus.WithContext(ctx)); err == nil {
				return bus, nil
			}
		}
	}
	return nil, errors.New("no session bus")
}

// graphicalPinentries lists the pinentry programs, with the current desktop's own first. Plain "pinentry" is
// omitted, because it may be a terminal program.
func graphicalPinentries(env []string) []string {
	gnome := []string{"pinentry-gnome3"}
	others := []string{"pinentry-qt", "pinentry-qt5", "pinentry-gtk-2", "pinentry-gtk", "pinentry-fltk", "pinentry-x11"}
	desktop := lookupEnv(env, "XDG_CURRENT_DESKTOP")
	if strings.Contains(desktop, "KDE") || strings.Contains(desktop, "LXQt") {
		return slices.Concat(others, gnome)
	}
	return slices.Concat(gnome, others)
}

// nativeMethods returns nothing, because Linux has no built-in dialog.
func nativeMethods() []method { return nil }
