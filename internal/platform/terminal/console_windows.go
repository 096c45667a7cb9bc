package terminal

import (
	"os"
	"time"

	"golang.org/x/sys/windows"
)

// A Console is the process's terminal, opened for a program that asks by itself.
type Console struct {
	In, Out      *os.File
	originalMode uint32
}

// OpenConsole fails unless standard error is a console. One that nobody sees, as an
// editor gives its helpers, comes with a pipe there.
func OpenConsole() (*Console, error) {
	c := &Console{Out: os.Stderr}
	if windows.GetConsoleMode(windows.Stderr, &c.originalMode) != nil {
		return nil, ErrNone
	}
	var err error
	if c.In, err = os.OpenFile("CONIN$", os.O_RDWR, 0); err != nil {
		return nil, ErrNone
	}
	if windows.GetConsoleMode(windows.Handle(c.In.Fd()), &c.originalMode) != nil {
		c.Close()
		return nil, ErrNone
	}
	return c, nil
}

// HidesTyping reports whether a program is asking for a secret.
func (c *Console) HidesTyping() bool {
	var mode uint32
	return windows.GetConsoleMode(windows.Handle(c.In.Fd()), &mode) == nil && mode&windows.ENABLE_ECHO_INPUT == 0
}

// DiscardTyping lets a person who was cut off type on for a moment, into nothing.
func (c *Console) DiscardTyping(d time.Duration) {
	time.Sleep(d)
	_ = windows.FlushConsoleInputBuffer(windows.Handle(c.In.Fd()))
}

// Restore is for a program that was ended in mid-question. It drops what was typed and puts the mode back.
func (c *Console) Restore() {
	_ = windows.FlushConsoleInputBuffer(windows.Handle(c.In.Fd()))
	_ = windows.SetConsoleMode(windows.Handle(c.In.Fd()), c.originalMode)
}

// Close lets go of the terminal.
func (c *Console) Close() { c.In.Close() }

// AllowRepair has nothing to prepare here.
func AllowRepair() {}

// AwaitRepair has nothing to wait for here.
func AwaitRepair() {}
