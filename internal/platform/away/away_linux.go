package away

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"syscall"
	"time"

	"github.com/godbus/dbus/v5"

	"hwagent/internal/platform/clock"
)

const (
	logind     = "org.freedesktop.login1"
	manager    = logind + ".Manager"
	session    = logind + ".Session"
	properties = "org.freedesktop.DBus.Properties"

	callTimeout = time.Second
	// The pause before the system bus is tried again grows, for a machine that has none.
	firstPause, longestPause = 5 * time.Second, time.Minute
)

// Watch calls left for each of logind's announcements, until ctx ends. Sleep is
// held back until left returns, if logind allows that.
func Watch(ctx context.Context, logger *slog.Logger, left func(reason string)) {
	told, pause := false, firstPause
	for {
		started := time.Now()
		err := watch(ctx, left)
		if !told && ctx.Err() == nil {
			logger.Warn("while logind cannot be reached, a screen lock does not wipe the PINs, and sleep does so only on waking",
				"reason", err)
			told = true
		}
		if time.Since(started) > callTimeout { // there was a bus
			pause = firstPause
		}
		if clock.Sleep(ctx, pause) != nil {
			return
		}
		pause = min(2*pause, longestPause)
	}
}

func watch(ctx context.Context, left func(reason string)) error {
	bus, err := dbus.ConnectSystemBus(dbus.WithContext(ctx))
	if err != nil {
		return err
	}
	defer bus.Close()
	signals := make(chan *dbus.Signal, 16)
	bus.Signal(signals)
	for _, match := range [][]dbus.MatchOption{
		{dbus.WithMatchInterface(manager), dbus.WithMatchMember("PrepareForSleep")},
		{dbus.WithMatchInterface(session), dbus.WithMatchMember("Lock")},
		{dbus.WithMatchInterface(properties), dbus.WithMatchArg(0, session)},
	} {
		if err := bus.AddMatchSignal(append(match, dbus.WithMatchSender(logind))...); err != nil {
			return err
		}
	}
	allowSleep := delaySleep(ctx, bus)
	defer func() { allowSleep() }()
	for s := range signals {
		var starting bool
		switch {
		case s.Name == manager+".PrepareForSleep" && dbus.Store(s.Body, &starting) == nil:
			left("sleep") // on waking too, in case the first word came too late
			allowSleep()
			allowSleep = func() {}
			if !starting {
				allowSleep = delaySleep(ctx, bus)
			}
		case locks(s) && !anotherUsers(ctx, bus, s.Path):
			left("screen lock")
		}
	}
	return errors.New("the system bus went away")
}

// locks also knows LockedHint, which is all that some desktops set.
func locks(s *dbus.Signal) bool {
	var name string
	var changed map[string]dbus.Variant
	var invalidated []string
	if s.Name == properties+".PropertiesChanged" && dbus.Store(s.Body, &name, &changed, &invalidated) == nil {
		return changed["LockedHint"].Value() == true
	}
	return s.Name == session+".Lock"
}

// anotherUsers is false when in doubt.
func anotherUsers(ctx context.Context, bus *dbus.Conn, path dbus.ObjectPath) bool {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	var user struct {
		UID  uint32
		Path dbus.ObjectPath
	}
	err := bus.Object(logind, path).CallWithContext(ctx, properties+".Get", 0, session, "User").Store(&user)
	return err == nil && int(user.UID) != os.Getuid()
}

func delaySleep(ctx context.Context, bus *dbus.Conn) (allow func()) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	var fd dbus.UnixFD
	if bus.Object(logind, "/org/freedesktop/login1").CallWithContext(ctx, manager+".Inhibit", 0,
		"sleep", "hwagent", "Wiping the YubiKey PIN", "delay").Store(&fd) != nil {
		return func() {}
	}
	syscall.CloseOnExec(int(fd))
	return func() { _ = syscall.Close(int(fd)) }
}
