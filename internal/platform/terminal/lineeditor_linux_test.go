package terminal

import (
	"math/rand/v2"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// The same random keys go to a terminal in canonical mode without echo, as at any password prompt, and to
// a lineEditor with that terminal's settings.
func TestALineIsEditedAsTheKernelDoes(t *testing.T) {
	for name, change := range map[string]func(*unix.Termios){
		"defaults":        func(*unix.Termios) {},
		"UTF-8":           func(m *unix.Termios) { m.Iflag |= unix.IUTF8 },
		"no extensions":   func(m *unix.Termios) { m.Lflag &^= unix.IEXTEN },
		"no flow control": func(m *unix.Termios) { m.Iflag &^= unix.IXON },
		"other keys": func(m *unix.Termios) {
			m.Cc[unix.VERASE], m.Cc[unix.VKILL], m.Cc[unix.VWERASE] = '\b', '@', '#'
		},
		"no kill key": func(m *unix.Termios) { m.Cc[unix.VKILL] = disabledKey },
	} {
		t.Run(name, func(t *testing.T) {
			p := newPTY(t)
			device := tty{fd: int(p.device.Fd())}
			mode, err := device.mode()
			check(t, err)
			mode.Lflag &^= unix.ECHO
			change(mode)
			check(t, device.setMode(mode))

			erase := string(rune(mode.Cc[unix.VERASE]))
			keys := strings.Split("1 2 9 a Z _ - . @ # é ß א € 😀 \xa9 \xf7 \t \x00 \x1b[D", " ")
			keys = append(keys, " ", erase, erase, erase, "\x15", "\x17", "\x17", "\x16", "\x12", "\x11", "\x13")
			random := rand.New(rand.NewPCG(1, 2))
			for range 1000 {
				var typed string
				for range random.IntN(16) {
					typed += keys[random.IntN(len(keys))]
				}
				typed += "x\r" // so that Enter is not quoted

				p.press(typed)
				want := p.readLine()
				line := newLineEditor((&hiddenMode{original: *mode}).keymap())
				for _, key := range []byte(typed) {
					line.handleKey(key)
				}
				if got := string(line.bytes()); got != want {
					t.Fatalf("%q: got %q, and the kernel %q", typed, got, want)
				}
				line.destroy()
			}
		})
	}
}
