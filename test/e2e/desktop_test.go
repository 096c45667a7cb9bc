//go:build linux

package e2e

import (
	"flag"
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/godbus/dbus/v5"
	"github.com/godbus/dbus/v5/prop"
	"golang.org/x/crypto/ssh"
	"google.golang.org/grpc/codes"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

var picture = flag.String("picture", "", "save a screenshot of the PIN dialog and the touch notification in this `file`")

// startBus starts a private dbus-daemon, and connects to it.
func (w *world) startBus(path string) *dbus.Conn {
	w.t.Helper()
	w.Write(path+".conf", []byte(`<busconfig><listen>unix:path=`+path+`</listen><policy context="default">`+
		`<allow send_destination="*"/><allow receive_sender="*"/><allow own="*"/></policy></busconfig>`))
	w.Start(w.Command("dbus-daemon", "--nofork", "--config-file", path+".conf"))
	w.AwaitSocket(path)
	conn, err := dbus.Connect("unix:path=" + path)
	w.Check(err)
	w.t.Cleanup(func() { conn.Close() })
	return conn
}

func (w *world) ownBusName(bus *dbus.Conn, name string) {
	_, err := bus.RequestName(name, dbus.NameFlagDoNotQueue)
	w.Check(err)
}

// A desktop is Xvfb with dunst, on the world's session bus.
type desktop struct {
	*world
	bus     *dbus.Conn
	display string
}

func (w *world) startDesktop() desktop {
	w.t.Helper()
	w.Tool("pinentry-gtk-2")
	w.SkipWithout(exists("/usr/bin/xkbcomp"), "an installed Xvfb")
	cmd := w.Command("Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-noreset", "-wr", "-screen", "0", "760x420x24")
	cmd.Stderr = new(testbed.Buffer)
	x := w.Start(cmd)
	x.Await("\n")
	w.t.Cleanup(func() { // Interrupt Xvfb, so that it removes its socket.
		_ = x.Process.Signal(os.Interrupt)
		x.Status()
	})
	d := desktop{w, w.startBus(w.Path("run/bus")), "DISPLAY=:" + strings.TrimSpace(x.Output.String())}
	const dunstrc = "[global]\nwidth=420\nmarkup=full\norigin=top-right\noffset=10x10\nicon_position=off\nfont=Sans 9\n"
	w.Write(w.Path("dunstrc"), []byte(dunstrc))
	address := "DBUS_SESSION_BUS_ADDRESS=unix:path=" + w.Path("run/bus")
	w.Start(w.Command("env", d.display, address, w.Tool("dunst"), "-conf", "dunstrc"))
	w.Eventually("dunst is up", func() bool { return d.countNotifications() == 0 })
	return d
}

func (d desktop) dunst() dbus.BusObject {
	return d.bus.Object("org.freedesktop.Notifications", "/org/freedesktop/Notifications")
}

// countNotifications returns how many notifications are showing, or -1 if dunst does not answer.
func (d desktop) countNotifications() int {
	var n uint32
	if d.dunst().StoreProperty("org.dunstproject.cmd0.displayedLength", &n) != nil {
		return -1
	}
	return int(n)
}

func (d desktop) awaitNotifications(n int) {
	d.t.Helper()
	d.Eventually("the expected number of notifications is showing", func() bool { return d.countNotifications() == n })
}

// pastNotifications returns the text of the notifications that have been closed, with dunst's markup.
func (d desktop) pastNotifications() (text string) {
	var history []map[string]dbus.Variant
	d.Check(d.dunst().Call("org.dunstproject.cmd0.NotificationListHistory", 0).Store(&history))
	for _, notification := range history {
		message, _ := notification["message"].Value().(string)
		text += message + "\n"
	}
	return text
}

// closeNotifications closes the notifications that are showing, and returns all past ones.
func (d desktop) closeNotifications() string {
	d.Eventually("a notification shows", func() bool { return d.countNotifications() > 0 })
	d.Check(d.dunst().Call("org.dunstproject.cmd0.NotificationCloseAll", 0).Err)
	return d.pastNotifications()
}

// awaitDialog waits for the pinentry window, and moves it and the mouse to a fixed position.
func (d desktop) awaitDialog() {
	d.Run("env", d.display, "xdotool", "search", "--sync", "--onlyvisible", "--name", "^hwagent$",
		"windowmove", "10", "150", "mousemove", "200", "200")
}

// press sends keys to the dialog. how is xdotool's command: "type" or "key".
func (d desktop) press(how, keys string) {
	d.Run("env", d.display, "xdotool", "search", "--onlyvisible", "--name", "^hwagent$", "windowfocus", "--sync")
	d.Run("env", d.display, "xdotool", how, keys)
}

func TestRealDialogAndNotifications(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{Touch: virtualkey.TouchAlways})
	otherCard := w.NewCard(testbed.USB2, virtualkey.Config{Serial: 23456789})
	other := w.NewKey(otherCard, 0x9c, virtualkey.Key{PIN: virtualkey.PINNever, Touch: virtualkey.TouchAlways})
	w.agent = w.ServeCommand(w.Command("hwagent", "serve")) // The agent starts before the desktop.
	w.refused(w.sign(ttl), codes.FailedPrecondition, "hwagent unlock")
	d := w.startDesktop()
	server := w.StartSSHD("node1")

	// The agent finds the desktop through the caller's environment. ssh runs in a terminal, because a
	// background program would get a notification first.
	w.Write(w.Path("home/.ssh/config"), []byte(w.read(server.Config)))
	login := w.InTerminal(w.Command("env", d.display, "ssh", "-F", "home/.ssh/config", "node1", "true"))
	d.awaitDialog()
	touch := make(chan bool)
	other.Card.SetTouchFunc(func() bool { return <-touch })
	w.Write(w.Path("key.pub"), ssh.MarshalAuthorizedKey(other.SSH()))
	touched := w.Start(w.Command("ssh-keygen", "-Y", "sign", "-n", "git", "-f", "key.pub", "key.pub"))
	d.awaitNotifications(1)
	if *picture != "" {
		w.Run("sh", "-c", "sleep 1; env "+d.display+` import -window root -strip "$0"`, *picture)
	}
	touch <- true
	equal(t, "exit status", touched.Status(), 0)
	d.awaitNotifications(0)
	d.press("type", testbed.PIN)
	d.press("key", "Return")
	w.awaitLog("outcome=signed", 2)
	equal(t, "exit status", login.Status(), 0)

	// It also finds the desktop through systemd's environment.
	w.ownBusName(d.bus, "org.freedesktop.systemd1")
	manager := prop.Map{"org.freedesktop.systemd1.Manager": {"Environment": {Value: []string{d.display}}}}
	_, err := prop.Export(d.bus, "/org/freedesktop/systemd1", manager)
	w.Check(err)
	w.Run("hwagent", "lock")
	login = w.InTerminal(w.Command("ssh", "-F", "home/.ssh/config", "node1", "true"))
	d.awaitDialog()
	d.press("key", "Escape")
	login.Await("the PIN prompt was cancelled")

	w.PCSC.Unplug(testbed.USB2)
	other.Card.SetTouchFunc(nil)
	request := other.Request(0)
	client := w.GRPC()
	request.Command = "<b>bold</b> & <a href='x'>\nnext"
	done := background(func() error {
		_, err := client.Sign(t.Context(), request)
		return err
	})
	d.awaitNotifications(1)
	w.PCSC.Plug(testbed.USB2, other.Card)
	w.Check(<-done)
	d.awaitNotifications(0)
	w.Has(d.pastNotifications(), "Touch your YubiKey", "insert YubiKey 23456789", "&lt;b&gt;bold&lt;/b&gt; &amp; ")

	conn := w.Dial(w.SSHSocket)
	w.callAgent(conn, newBind(testbed.NewSSHSigner(), "session", true))
	w.Check(testbed.SignSSH(newClient(conn), other.SSH()))
	d.awaitNotifications(1)
	if !testing.Short() {
		d.awaitNotifications(0)
		w.Has(d.pastNotifications(), forwardingNotification, "--forwarding confirm")
	}
}

func TestUntrustedTextIsEscapedInPinentryAndLog(t *testing.T) {
	w := running(t)
	request := w.key.Request(ttl)
	request.Command = "x\nGETPIN\r%0A<img src=x>\x1b[31m" + strings.Repeat("é%", 5000)
	request.KeyInfo.ClusterName = strings.Repeat("%", 5000)
	request.KeyInfo.Username = strings.Repeat("𝕏", 5000)
	_, err := w.GRPC().Sign(t.Context(), request)
	w.Check(err)
	w.prompts(1)
	dialog := w.User.Dialogs()[0]
	w.Has(dialog.Text, "YubiKey 12345678", `For: x\nGETPIN\r%0A‹img src=x›\x1b[31mé%`)
	for _, line := range dialog.Commands {
		equal(t, "fits an Assuan line", len(line) < 1000, true)
		w.Lacks(line, "\x1b", "\r", "allow-external-password-cache")
	}
	w.Has(strings.Join(dialog.Commands, "\n"), "SETKEYINFO --clear")
	w.awaitLog("msg=signed", 1)
	for line := range strings.Lines(w.agent.Output.String()) {
		equal(t, "a bounded log line: "+line, strings.HasPrefix(line, "time=") && len(line) < 2000, true)
	}
	w.Lacks(w.agent.Output.String()+w.Run("hwagent", "status"), "\x1b", "\r")
}

// An inhibitor simulates logind's manager on a real bus. It sends both ends of each inhibitor lock's pipe to taken.
type inhibitor struct{ taken chan *os.File }

func (i inhibitor) Inhibit(what, _, _, mode string) (dbus.UnixFD, *dbus.Error) {
	r, w, err := os.Pipe()
	if err != nil || what != "sleep" || mode != "delay" {
		return 0, dbus.MakeFailedError(os.ErrInvalid)
	}
	i.taken <- r
	i.taken <- w
	return dbus.UnixFD(w.Fd()), nil
}

func TestSleepAndScreenLockWipeThePIN(t *testing.T) {
	const name, manager, session = "org.freedesktop.login1", "/org/freedesktop/login1", "/org/freedesktop/login1/session/"
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	bus := w.startBus(w.Path("system-bus"))
	logind := inhibitor{make(chan *os.File, 8)}
	w.ownBusName(bus, name)
	w.Check(bus.Export(logind, manager, name+".Manager"))
	for id, uid := range map[dbus.ObjectPath]int{"mine": os.Getuid(), "theirs": os.Getuid() + 1} {
		_, err := prop.Export(bus, session+id, prop.Map{name + ".Session": {"User": {Value: struct {
			UID  uint32
			Path dbus.ObjectPath
		}{uint32(uid), "/"}}}})
		w.Check(err)
	}
	w.serve()
	readEnd, writeEnd := <-logind.taken, <-logind.taken
	hint := func(locked bool) error {
		return bus.Emit(session+"mine", "org.freedesktop.DBus.Properties.PropertiesChanged",
			name+".Session", map[string]dbus.Variant{"LockedHint": dbus.MakeVariant(locked)}, []string{})
	}
	w.Check(w.sign(ttl))
	w.Check(bus.Emit(session+"theirs", name+".Session.Lock"))
	w.Check(hint(false))
	w.Check(bus.Emit(session+"mine", name+".Session.Lock"))
	w.awaitLog(`reason="screen lock"`, 1)
	w.Check(w.sign(ttl))
	w.Check(hint(true))
	w.awaitLog(`reason="screen lock"`, 2)
	w.Check(w.sign(ttl))

	// The machine may sleep once the agent has closed its inhibitor lock. The PIN must be wiped by then.
	writeEnd.Close()
	w.Check(bus.Emit(manager, name+".Manager.PrepareForSleep", true))
	w.Check(readEnd.SetReadDeadline(time.Now().Add(testbed.Timeout)))
	_, err := io.ReadAll(readEnd)
	w.Check(err)
	equal(t, "unlocked", w.card.Unlocked(), false)
	w.Check(w.sign(ttl))
	w.prompts(4)
	equal(t, "wipes for a screen lock", strings.Count(w.agent.Output.String(), "screen lock"), 2)
	w.Check(bus.Emit(session+"untold", name+".Session.Lock"))
	w.awaitLog(`reason="screen lock"`, 3)
}
