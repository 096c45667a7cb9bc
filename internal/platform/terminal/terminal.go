// Package terminal asks and tells on a terminal: the process's own, or a caller's.
package terminal

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/awnumar/memguard"
)

// Why nothing was read.
var (
	ErrNone      = errors.New("there is no terminal that may be used")
	ErrCancelled = errors.New("cancelled")
	ErrContended = errors.New("another program is reading from it")
	// ErrLeft means that the caller has ended, or has lost its terminal.
	ErrLeft = errors.New("the caller has left its terminal")
	// ErrInterrupted is an ErrLeft by Ctrl-C, which is meant for the caller's whole job.
	ErrInterrupted = fmt.Errorf("%w with its job", ErrLeft)
	// ErrSuspended is an ErrLeft by Ctrl-Z, after which the job may come back.
	ErrSuspended = fmt.Errorf("%w for now", ErrLeft)
	// ErrClosing, as the cause of a context's end, means that the agent is about to exit.
	ErrClosing = errors.New("the agent is exiting")

	errStopped = errors.New("its output is stopped")
)

const ctrlC, ctrlD, ctrlU, ctrlZ, escape, ctrlBackslash, del = 3, 4, 21, 26, 27, 28, 127

// A person who is cut off in mid-PIN gets this long to finish, into nothing.
const typingPause, typingTime = 600 * time.Millisecond, 1200 * time.Millisecond

const contentionPoll = 50 * time.Millisecond

// A Place is a job on a terminal.
type Place struct {
	Path  string
	Group int // 0 on our own
}

// A Terminal is open until Close.
type Terminal struct {
	tty
	Place
	claimed bool
}

// Controlling returns the process's own terminal, if it is in the foreground of one.
func Controlling() (*Terminal, error) {
	t, err := open()
	return &Terminal{tty: t, Place: Place{Path: ControllingPath}}, err
}

// Available reports whether Controlling would succeed.
func Available() bool {
	t, err := Controlling()
	if err == nil {
		t.Close()
	}
	return err == nil
}

// Claim fails unless the keys would be ours alone. A question then ends as soon as
// that is seen to have changed.
func (t *Terminal) Claim() error {
	if t.claimed = t.showsLines() && !t.Contended(); !t.claimed {
		return ErrContended
	}
	return nil
}

// Close lets go of the terminal.
func (t *Terminal) Close() { t.close() }

// Say writes a line, and reports whether the terminal took it.
func (t *Terminal) Say(line string) bool { return t.write(line + "\n") }

// Secret shows prompt and reads a line without echo, into locked memory.
func (t *Terminal) Secret(ctx context.Context, prompt string) (*memguard.LockedBuffer, error) {
	return t.ask(ctx, prompt, false)
}

// Confirm shows a question, and reports whether the answer is y or yes.
func (t *Terminal) Confirm(ctx context.Context, question string) (bool, error) {
	answer, err := t.ask(ctx, question+" [y/N] ", true)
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

// ask puts the terminal back before it lets a key such as Ctrl-C have its effect.
func (t *Terminal) ask(ctx context.Context, prompt string, echo bool) (*memguard.LockedBuffer, error) {
	inPlace, restore, err := t.raw()
	if err != nil {
		return nil, err
	}
	if !t.write(prompt) {
		restore(true)
		return nil, errStopped
	}
	var checked time.Time
	ours := func() bool {
		if t.claimed && time.Since(checked) > contentionPoll {
			if checked = time.Now(); t.Contended() {
				t.write("\nhwagent: stop typing: another program has begun to read from this terminal")
				return false
			}
		}
		return inPlace()
	}
	line := memguard.NewBuffer(maxSecret + 1)
	defer line.Destroy()
	b := line.Bytes()
	n, err := t.edit(ctx, b, echo, ours)
	if cause := context.Cause(ctx); n > 0 && (errors.Is(err, context.DeadlineExceeded) || errors.Is(cause, ErrClosing)) {
		t.discard(b[:1], ours)
	}
	if restore(err == nil); err != nil {
		t.write("\nhwagent: no longer asking")
	}
	t.write("\n")
	switch key := b[n]; {
	case err != nil:
		return nil, err
	case key == '\r' || key == '\n':
		return Copy(b[:n]), nil
	case key != ctrlD && t.pass(key):
		if key == ctrlZ {
			return nil, ErrSuspended
		}
		return nil, ErrInterrupted
	}
	return nil, ErrCancelled
}

// edit reads n bytes into b, and after them the key that has ended the line.
func (t *Terminal) edit(ctx context.Context, b []byte, echo bool, ours func() bool) (n int, err error) {
	for sequence := 0; ; {
		if err := t.read(ctx, b[n:n+1], ours); err != nil {
			return n, err
		}
		erase := 0
		switch key := b[n]; {
		case key == '\r' || key == '\n' || key == ctrlC || key == ctrlD || key == ctrlZ || key == ctrlBackslash:
			return n, nil
		case key == escape:
			sequence = 1
		case sequence == 1 && (key == '[' || key == 'O'), sequence == 2 && key < '@': // as an arrow key sends: ESC [ A
			sequence = 2
		case sequence == 2:
			sequence = 0
		case key == ctrlU:
			erase = n
		case key == del || key == '\b':
			erase = min(n, 1)
		case key >= ' ' && n < maxSecret:
			if sequence = 0; echo {
				t.write(string(b[n : n+1]))
			}
			n++
		}
		if n -= erase; echo {
			t.write(strings.Repeat("\b \b", erase))
		}
	}
}

// discard reads up to Enter or a pause.
func (t *Terminal) discard(key []byte, ours func() bool) {
	for end, err := time.Now().Add(typingTime), error(nil); err == nil && key[0] != '\r' && key[0] != '\n'; {
		ctx, cancel := context.WithTimeout(context.Background(), min(typingPause, time.Until(end)))
		err = t.read(ctx, key, ours)
		cancel()
	}
}
