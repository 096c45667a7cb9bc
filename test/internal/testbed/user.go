//go:build linux

package testbed

import (
	"bufio"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// PIN is the PIN of the cards that NewCard makes.
const PIN = "k7Qz-w2X"

// PINPrompt is the last line of a PIN prompt on a terminal.
const PINPrompt = "Enter PIN for 'YubiKey': "

// Password is the Teleport password that the stand-in tsh accepts.
const Password = "correct-horse-42"

// A Dialog is what one pinentry showed to the user.
type Dialog struct {
	Text, Problem string
	Confirm       bool
	Opened        time.Time
	Commands      []string        // the raw Assuan commands
	Closed        <-chan struct{} // closed when the agent closes the dialog
}

// A User is the simulated user who answers the stand-in pinentry. By default, they type PIN and confirm everything.
type User struct {
	mu      sync.Mutex
	answer  func(Dialog) (pin string, ok bool)
	dialogs []Dialog
}

func newUser(b *Bed) *User {
	u := new(User)
	u.Types(PIN)
	l, err := net.Listen("unix", b.Path("bin/user.sock"))
	b.Check(err)
	b.Cleanup(func() { l.Close() })
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			go u.servePinentry(conn)
		}
	}()
	return u
}

// Answers sets how the user answers a dialog. The user cancels if answer returns false.
func (u *User) Answers(answer func(Dialog) (pin string, ok bool)) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.answer = answer
}

// Types makes the user type each of pins in turn, and then keep typing the last one.
func (u *User) Types(pins ...string) {
	var n atomic.Int32
	u.Answers(func(Dialog) (string, bool) { return pins[min(int(n.Add(1)), len(pins))-1], true })
}

// Cancels makes the user cancel every dialog.
func (u *User) Cancels() { u.Answers(func(Dialog) (string, bool) { return "", false }) }

// Pauses makes the user leave each dialog open until a value is sent on the returned channel: true to type PIN, or
// false to cancel.
func (u *User) Pauses() chan<- bool {
	replies := make(chan bool, 1)
	u.Answers(func(d Dialog) (string, bool) {
		select {
		case ok := <-replies:
			return PIN, ok
		case <-d.Closed:
			return "", false
		}
	})
	return replies
}

// Dialogs returns all dialogs that the user has been shown.
func (u *User) Dialogs() []Dialog {
	u.mu.Lock()
	defer u.mu.Unlock()
	return slices.Clone(u.dialogs)
}

// servePinentry speaks pinentry's protocol on one connection.
func (u *User) servePinentry(conn net.Conn) {
	defer conn.Close()
	closed := make(chan struct{})
	defer close(closed)
	d := Dialog{Opened: time.Now(), Closed: closed}
	fmt.Fprintln(conn, "OK Pleased to meet you")
	for lines := bufio.NewScanner(conn); lines.Scan(); {
		d.Commands = append(d.Commands, lines.Text())
		command, argument, _ := strings.Cut(lines.Text(), " ")
		argument, _ = url.PathUnescape(argument)
		switch command {
		case "SETDESC":
			d.Text = argument
		case "SETERROR":
			d.Problem = argument
		case "GETPIN", "CONFIRM":
			d.Confirm = command == "CONFIRM"
			go u.reply(conn, d)
			continue
		}
		fmt.Fprintln(conn, "OK")
	}
}

func (u *User) reply(conn net.Conn, d Dialog) {
	u.mu.Lock()
	u.dialogs = append(u.dialogs, d)
	answer := u.answer
	u.mu.Unlock()
	switch pin, ok := answer(d); {
	case !ok:
		fmt.Fprintln(conn, "ERR 83886179 Operation cancelled <Pinentry>")
	case d.Confirm || pin == "":
		fmt.Fprintln(conn, "OK")
	default:
		fmt.Fprintf(conn, "D %s\nOK\n", strings.ReplaceAll(pin, "%", "%25"))
	}
}
