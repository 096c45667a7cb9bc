package prompt

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/godbus/dbus/v5"
)

// clickTimeout makes the notification expire even if this process is killed. It is longer than any caller waits.
const clickTimeout = 70 * time.Second

// clickActions has pairs of a key and a label. A click on the notification itself invokes "default".
// Some servers only offer buttons, so there is one of those too.
var clickActions = []string{"default", "Open", "open", "Continue"}

// showClickable shows a notification until the user clicks or closes it, or ctx ends.
// It returns an error if the desktop cannot show one that has actions.
func showClickable(ctx context.Context, caller int, title, text string) (clicked bool, err error) {
	connected, disconnect := context.WithTimeout(context.Background(), clickTimeout)
	defer disconnect()
	bus, err := sessionBus(connected, caller)
	if err != nil {
		return false, err
	}
	defer bus.Close()
	server := bus.Object(notifications, notificationsPath)

	calls, cancel := context.WithTimeout(ctx, 5*busTimeout) // The bus may have to start the server.
	defer cancel()
	var capabilities []string
	if err := server.CallWithContext(calls, notifications+".GetCapabilities", 0).Store(&capabilities); err != nil {
		return false, err
	}
	if !slices.Contains(capabilities, "actions") {
		return false, errors.New("the notification server does not support actions")
	}
	signals := make(chan *dbus.Signal, 16)
	bus.Signal(signals)
	if err := bus.AddMatchSignalContext(calls, dbus.WithMatchInterface(notifications)); err != nil {
		return false, err
	}
	id, err := notify(calls, bus, notification{title: title, text: text, actions: clickActions, timeout: clickTimeout})
	if err != nil {
		return false, err
	}
	defer server.Call(notifications+".CloseNotification", dbus.FlagNoReplyExpected, id)
	return awaitAction(ctx, signals, id), nil
}

// awaitAction reports whether the notification's first signal is for an action, and not for its closing.
func awaitAction(ctx context.Context, signals <-chan *dbus.Signal, id uint32) bool {
	for {
		select {
		case <-ctx.Done():
			return false
		case signal, isOpen := <-signals:
			if !isOpen {
				return false
			}
			if len(signal.Body) == 0 || signal.Body[0] != id {
				continue
			}
			switch signal.Name {
			case notifications + ".ActionInvoked":
				return true
			case notifications + ".NotificationClosed":
				return false
			}
		}
	}
}
