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
	// The delay before reconnecting to the system bus grows, because some machines have no bus at all.
	minRetryDelay, maxRetryDelay = 5 * time.Second, time.Minute
)

// Watch calls onAway whenever logind announces sleep or a screen lock, until ctx ends. Sleep is delayed
// until onAway returns, if logind allows that.
func Watch(ctx context.Context, logger *slog.Logger, onAway func(reason string)) {
	warned, delay := false, minRetryDelay
	for {
		started := time.Now()
		err := watch(ctx, onAway)
		if !warned && ctx.Err() == nil {
			logger.Warn("cannot reach logind, so locking the screen does not wipe the PINs, "+
				"and sleep wipes them only on waking",
				"reason", err)
			warned = true
		}
		if time.Since(started) > callTimeout { // The bus was reachable for a while.
			delay = minRetryDelay
		}
		if clock.Sleep(ctx, delay) != nil {
			return
		}
		delay = min(2*delay, maxRetryDelay)
	}
}

func watch(ctx context.Context, onAway func(reason string)) error {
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
		var goingToSleep bool
		switch {
		case s.Name == manager+".PrepareForSleep" && dbus.Store(s.Body, &goingToSleep) == nil:
			onAway("sleep") // This also runs on waking, in case the first signal came too late.
			allowSleep()
			allowSleep = func() {}
			if !goingToSleep {
				allowSleep = delaySleep(ctx, bus)
			}
		case isLockSignal(s) && !belongsToAnotherUser(ctx, bus, s.Path):
			onAway("screen lock")
		}
	}
	return errors.New("the system bus went away")
}

// isLockSignal reports whether s announces a screen lock. Some desktops only set the LockedHint property,
// so that counts too.
func isLockSignal(s *dbus.Signal) bool {
	var name string
	var changed map[string]dbus.Variant
	var invalidated []string
	if s.Name == properties+".PropertiesChanged" && dbus.Store(s.Body, &name, &changed, &invalidated) == nil {
		return changed["LockedHint"].Value() == true
	}
	return s.Name == session+".Lock"
}

// belongsToAnotherUser reports whether the session at path is known to be another user's.
func belongsToAnotherUser(ctx context.Context, bus *dbus.Conn, path dbus.ObjectPath) bool {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	var user struct {
		UID  uint32
		Path dbus.ObjectPath
	}
	err := bus.Object(logind, path).CallWithContext(ctx, properties+".Get", 0, session, "User").Store(&user)
	return err == nil && int(user.UID) != os.Getuid()
}

// delaySleep takes a logind inhibitor lock, if it can, and returns a function that releases it.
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
