//go:build linux

package testbed

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// A Screen is a program that runs on its own pseudo-terminal.
type Screen struct {
	*Process
	Keyboard, TTY *os.File
	Shown         Buffer
	Seen          int // the offset in Shown at which the next Await starts to search
}

// InTerminal starts cmd as the leader of a session on a new terminal.
func (b *Bed) InTerminal(cmd *exec.Cmd) *Screen {
	b.Helper()
	fd, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	b.Check(err)
	s := &Screen{Keyboard: os.NewFile(uintptr(fd), "ptmx")}
	b.Cleanup(func() { s.Keyboard.Close() })
	b.Check(unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	b.Check(unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, &unix.Winsize{Row: 40, Col: 120}))
	n, err := unix.IoctlGetInt(fd, unix.TIOCGPTN)
	b.Check(err)
	s.TTY, err = os.OpenFile(fmt.Sprint("/dev/pts/", n), os.O_RDWR|syscall.O_NOCTTY, 0)
	b.Check(err)
	b.Cleanup(func() { s.TTY.Close() })
	cmd.Stdin, cmd.Stdout, cmd.Stderr = s.TTY, s.TTY, s.TTY
	cmd.SysProcAttr.Setctty = true
	cmd.Env = append([]string{"TERM=xterm"}, cmd.Env...)
	s.Process = b.Start(cmd)
	go func() { _, _ = io.Copy(&s.Shown, s.Keyboard) }()
	b.Cleanup(func() {
		if b.Failed() {
			b.Log(fmt.Sprintf("the terminal shows:\n%q", &s.Shown))
		}
	})
	return s
}

// Await waits for text to appear after the previous match.
func (s *Screen) Await(text string) {
	s.bed.Helper()
	s.bed.Eventually("the terminal shows "+text, func() bool {
		i := strings.Index(s.Shown.String()[s.Seen:], text)
		if i >= 0 {
			s.Seen += i + len(text)
		}
		return i >= 0
	})
}

// Press types keys.
func (s *Screen) Press(keys string) {
	s.bed.Helper()
	_, err := s.Keyboard.WriteString(keys)
	s.bed.Check(err)
}

// Echoes reports whether the terminal shows what is typed.
func (s *Screen) Echoes() bool {
	mode, err := unix.IoctlGetTermios(int(s.TTY.Fd()), unix.TCGETS)
	s.bed.Check(err)
	return mode.Lflag&unix.ECHO != 0
}

// IsInLineMode reports whether the terminal is in canonical mode with echo, as a shell leaves it for a command.
func (s *Screen) IsInLineMode() bool {
	mode, err := unix.IoctlGetTermios(int(s.TTY.Fd()), unix.TCGETS)
	s.bed.Check(err)
	return mode.Lflag&(unix.ECHO|unix.ICANON|unix.EXTPROC) == unix.ECHO|unix.ICANON
}

// AwaitTshPINPrompt waits until tsh is reading the PIN. tsh prints its prompt first, and turns echo off afterwards.
func (s *Screen) AwaitTshPINPrompt() {
	s.bed.Helper()
	s.Await("Enter your YubiKey PIV PIN")
	s.bed.Eventually("tsh has turned echo off", func() bool { return !s.Echoes() })
}

// TshLogin runs `tsh login` on a terminal, types the PIN, and returns what the terminal showed.
func (b *Bed) TshLogin() string {
	b.Helper()
	s := b.InTerminal(b.Command("tsh", "login", "--proxy", Proxy, "--user", UserName))
	s.AwaitTshPINPrompt()
	s.Press(PIN + "\r")
	s.Await("Logged in as: " + UserName)
	if s.Status() != 0 {
		b.Fatal("tsh login failed")
	}
	return s.Shown.String()
}
