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
)

// PIN is the PIN of the cards that NewCard makes.
const PIN = "k7Qz-w2X"

// PINPrompt is the last line of a PIN prompt on a terminal.
const PINPrompt = "Enter PIN for 'YubiKey': "

// Password is the one that the stand-in tsh takes.
const Password = "correct-horse-42"

// A Dialog is what the person sees of one pinentry.
type Dialog struct {
	Text, Problem string
	Confirm       bool
	Commands      []string        // as they were sent
	Closed        <-chan struct{} // when the agent takes the dialog down
}

// A User sits behind the stand-in pinentry. At first they type PIN and say yes.
type User struct {
	mu      sync.Mutex
	answer  func(Dialog) (pin string, ok bool)
	dialogs []Dialog
}

func newUser(b *Bed) *User {
	p := new(User)
	p.Types(PIN)
	l, err := net.Listen("unix", b.Path("bin/person.sock"))
	b.Check(err)
	b.Cleanup(func() { l.Close() })
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			go p.attend(conn)
		}
	}()
	return p
}

// Answers sets what the person does. They cancel if answer returns false.
func (p *User) Answers(answer func(Dialog) (pin string, ok bool)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.answer = answer
}

// Types has the person type each of pins in turn, and the last one from then on.
func (p *User) Types(pins ...string) {
	var n atomic.Int32
	p.Answers(func(Dialog) (string, bool) { return pins[min(int(n.Add(1)), len(pins))-1], true })
}

// Cancels has the person cancel every dialog.
func (p *User) Cancels() { p.Answers(func(Dialog) (string, bool) { return "", false }) }

// Pauses has the person wait for a word on the returned channel: true to type
// PIN, false to cancel.
func (p *User) Pauses() chan<- bool {
	word := make(chan bool, 1)
	p.Answers(func(d Dialog) (string, bool) {
		select {
		case ok := <-word:
			return PIN, ok
		case <-d.Closed:
			return "", false
		}
	})
	return word
}

// Dialogs returns all that the person has been shown.
func (p *User) Dialogs() []Dialog {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.dialogs)
}

func (p *User) attend(conn net.Conn) {
	defer conn.Close()
	closed := make(chan struct{})
	defer close(closed)
	d := Dialog{Closed: closed}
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
			go p.reply(conn, d)
			continue
		}
		fmt.Fprintln(conn, "OK")
	}
}

func (p *User) reply(conn net.Conn, d Dialog) {
	p.mu.Lock()
	p.dialogs = append(p.dialogs, d)
	answer := p.answer
	p.mu.Unlock()
	switch pin, ok := answer(d); {
	case !ok:
		fmt.Fprintln(conn, "ERR 83886179 Operation cancelled <Pinentry>")
	case d.Confirm || pin == "":
		fmt.Fprintln(conn, "OK")
	default:
		fmt.Fprintf(conn, "D %s\nOK\n", strings.ReplaceAll(pin, "%", "%25"))
	}
}
