package prompt

import (
	"context"
	"strings"
	"time"

	"github.com/godbus/dbus/v5"
)

const (
	notifications     = "org.freedesktop.Notifications"
	notificationsPath = "/org/freedesktop/Notifications"
)

// notificationTimeout makes a notification expire even if the agent is killed.
const notificationTimeout = 40 * time.Second

// showNotification shows a desktop notification until ctx ends.
func showNotification(ctx context.Context, caller int, title, text string) error {
	limited, cancel := context.WithTimeout(context.Background(), notificationTimeout)
	defer cancel()
	bus, err := sessionBus(limited, caller)
	if err != nil {
		return err
	}
	defer bus.Close()
	id, err := notify(limited, bus, notification{title: title, text: text, timeout: notificationTimeout})
	if err != nil {
		return err
	}
	select {
	case <-ctx.Done():
		// This fails if the user has already closed it.
		bus.Object(notifications, notificationsPath).Call(notifications+".CloseNotification", 0, id)
	case <-limited.Done():
	}
	return nil
}

// postNotification shows a desktop notification, and leaves it to expire.
func postNotification(ctx context.Context, title, text string) error {
	bus, err := sessionBus(ctx, 0)
	if err != nil {
		return err
	}
	defer bus.Close()
	_, err = notify(ctx, bus, notification{title: title, text: text, timeout: notificationTimeout})
	return err
}

type notification struct {
	title, text string
	actions     []string
	timeout     time.Duration
}

// notify sends a notification to the server, and returns its ID.
func notify(ctx context.Context, bus *dbus.Conn, n notification) (id uint32, err error) {
	// The body may be read as markup. The title never is.
	body := strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;", `\`, "&#92;").Replace(n.text)
	server := bus.Object(notifications, notificationsPath)
	err = server.CallWithContext(ctx, notifications+".Notify", 0, "hwagent", uint32(0), "dialog-password", n.title, body,
		n.actions, map[string]dbus.Variant{}, int32(n.timeout.Milliseconds())).Store(&id)
	return id, err
}
