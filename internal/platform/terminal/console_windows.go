package terminal

import (
	"os"
	"time"

	"golang.org/x/sys/windows"
)

// A Console is the process's own terminal, opened for a program that does its own prompting.
type Console struct {
	In, Out      *os.File
	originalMode uint32
}

// OpenConsole fails unless standard error is a console. That rules out the hidden console that an editor
// gives its child processes, because their standard error is a pipe.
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

// HidesTyping reports whether a program has turned echo off to ask for a secret.
func (c *Console) HidesTyping() bool {
	var mode uint32
	return windows.GetConsoleMode(windows.Handle(c.In.Fd()), &mode) == nil && mode&windows.ENABLE_ECHO_INPUT == 0
}

// DiscardTyping waits for d and discards the keys typed meanwhile. It gives a user whose prompt was
// aborted time to stop typing.
func (c *Console) DiscardTyping(d time.Duration) {
	time.Sleep(d)
	_ = windows.FlushConsoleInputBuffer(windows.Handle(c.In.Fd()))
}

// Restore discards pending input and restores the console's mode. Call it after a program was killed in
// the middle of a prompt.
func (c *Console) Restore() {
	_ = windows.FlushConsoleInputBuffer(windows.Handle(c.In.Fd()))
	_ = windows.SetConsoleMode(windows.Handle(c.In.Fd()), c.originalMode)
}

// Close releases the terminal.
func (c *Console) Close() { c.In.Close() }

// AllowRepair does nothing, because a Windows console never needs a repair.
func AllowRepair() {}

// AwaitRepair returns at once, because a Windows console never needs a repair.
func AwaitRepair() {}
