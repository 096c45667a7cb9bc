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

// noticeLimit makes a notice go away even if the agent is killed.
const noticeLimit = 40 * time.Second

// showNotice keeps a desktop notification up until ctx ends.
func showNotice(ctx context.Context, caller int, title, text string) error {
	limited, cancel := context.WithTimeout(context.Background(), noticeLimit)
	defer cancel()
	bus, err := sessionBus(limited, caller)
	if err != nil {
		return err
	}
	defer bus.Close()
	id, err := notify(limited, bus, notification{title: title, text: text, life: noticeLimit})
	if err != nil {
		return err
	}
	select {
	case <-ctx.Done():
		bus.Object(notifications, notificationsPath).Call(notifications+".CloseNotification", 0, id) // This fails if the user has closed it.
	case <-limited.Done():
	}
	return nil
}

// postNotice shows a desktop notification, and leaves it to expire.
func postNotice(ctx context.Context, title, text string) error {
	bus, err := sessionBus(ctx, 0)
	if err != nil {
		return err
	}
	defer bus.Close()
	_, err = notify(ctx, bus, notification{title: title, text: text, life: noticeLimit})
	return err
}

type notification struct {
	title, text string
	actions     []string
	life        time.Duration
}

func notify(ctx context.Context, bus *dbus.Conn, n notification) (id uint32, err error) {
	// The body may be read as markup. The title never is.
	body := strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;", `\`, "&#92;").Replace(n.text)
	server := bus.Object(notifications, notificationsPath)
	err = server.CallWithContext(ctx, notifications+".Notify", 0, "hwagent", uint32(0), "dialog-password", n.title, body,
		n.actions, map[string]dbus.Variant{}, int32(n.life.Milliseconds())).Store(&id)
	return id, err
}
