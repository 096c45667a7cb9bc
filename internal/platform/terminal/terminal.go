// Package terminal reads secrets and answers from the process's own terminal.
package terminal

import (
	"context"
	"errors"
	"io"
	"strings"

	"github.com/awnumar/memguard"
)

// maxSecret has room for a management key in hex. Longer input is cut there.
const maxSecret = 128

// Why nothing was read.
var (
	ErrNone      = errors.New("there is no terminal")
	ErrCancelled = errors.New("cancelled")
)

// Available reports whether the process is in the foreground of a terminal.
func Available() bool {
	t, err := open()
	if err == nil {
		t.close()
	}
	return err == nil
}

// Secret shows prompt and reads a line without echo, into locked memory.
func Secret(ctx context.Context, prompt string) (*memguard.LockedBuffer, error) {
	return ask(ctx, prompt, false)
}

// Confirm shows a question, and reports whether the answer is y or yes.
func Confirm(ctx context.Context, question string) (bool, error) {
	answer, err := ask(ctx, question+" [y/N] ", true)
	if err != nil {
		return false, err
	}
	defer answer.Destroy()
	return IsYes(answer.String()), nil
}

// IsYes reports whether a typed answer agrees.
func IsYes(answer string) bool {
	answer = strings.TrimSpace(answer)
	return strings.EqualFold(answer, "y") || strings.EqualFold(answer, "yes")
}

// Say writes a line to the terminal, if there is one.
func Say(line string) {
	if t, err := open(); err == nil {
		t.write(line + "\n")
		t.close()
	}
}

func ask(ctx context.Context, prompt string, echo bool) (*memguard.LockedBuffer, error) {
	t, err := open()
	if err != nil {
		return nil, err
	}
	defer t.close()
	restore, err := t.raw()
	if err != nil {
		return nil, err
	}
	defer restore()
	t.write(prompt)
	defer t.write("\n")

	line := memguard.NewBuffer(maxSecret + 1)
	defer line.Destroy()
	for b, n := line.Bytes(), 0; ; {
		if err := t.read(ctx, b[n:n+1]); err != nil {
			return nil, err
		}
		const ctrlC, ctrlD, ctrlU, del = 3, 4, 21, 127
		erase := 0
		switch key := b[n]; {
		case key == '\r' || key == '\n':
			return Copy(b[:n]), nil
		case key == ctrlC || key == ctrlD:
			return nil, ErrCancelled
		case key == ctrlU:
			erase = n
		case key == del || key == '\b':
			erase = min(n, 1)
		case key >= ' ' && n < maxSecret:
			if echo {
				t.write(string(b[n : n+1]))
			}
			n++
		}
		if n -= erase; echo {
			t.write(strings.Repeat("\b \b", erase))
		}
	}
}

// ReadLine reads one line from a pipe into locked memory, and not a byte more.
// It returns io.EOF only if there was nothing at all.
func ReadLine(r io.Reader) (*memguard.LockedBuffer, error) {
	line := memguard.NewBuffer(maxSecret + 1)
	defer line.Destroy()
	b, n := line.Bytes(), 0
	for ; ; n = min(n+1, maxSecret) {
		_, err := io.ReadFull(r, b[n:n+1])
		if err != nil && (n == 0 || !errors.Is(err, io.EOF)) {
			return nil, err
		}
		if err != nil || b[n] == '\n' {
			break
		}
	}
	if n > 0 && b[n-1] == '\r' {
		n--
	}
	return Copy(b[:n]), nil
}

// Copy returns secret in a locked buffer of its own. It goes byte by byte, which
// keeps the secret out of vector registers.
func Copy(secret []byte) *memguard.LockedBuffer {
	buf := memguard.NewBuffer(len(secret))
	for i, b := 0, buf.Bytes(); i < len(b); i++ {
		b[i] = secret[i]
	}
	return buf
}
