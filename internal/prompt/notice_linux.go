package prompt

import (
	"context"
	"strings"
	"time"

	"github.com/godbus/dbus/v5"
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
	const service = "org.freedesktop.Notifications"
	server := bus.Object(service, "/org/freedesktop/Notifications")
	// The body may be read as markup. The title never is.
	body := strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;", `\`, "&#92;").Replace(text)
	var id uint32
	err = server.Call(service+".Notify", 0, "hwagent", uint32(0), "dialog-password", title, body,
		[]string{}, map[string]dbus.Variant{}, int32(noticeLimit.Milliseconds())).Store(&id)
	if err != nil {
		return err
	}
	select {
	case <-ctx.Done():
		server.Call(service+".CloseNotification", 0, id) // fails if the person closed it
	case <-limited.Done():
	}
	return nil
}
