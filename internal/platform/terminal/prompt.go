package terminal

import (
	"bytes"
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"time"

	"github.com/awnumar/memguard"
)

const (
	// StopTime is how long keys are thrown away after a question was cut off.
	StopTime = 2 * time.Second
	// checkInterval is how often an open question looks at its terminal, and at the keys.
	checkInterval = 50 * time.Millisecond
)

// A question is one line that is being asked for.
type question struct {
	*Terminal
	prompt string
	echo   bool
	mode   *hiddenMode

	// Only the listener uses these, until it has stopped:
	line  *line
	shown int // columns of echo

	begun atomic.Bool // a key was pressed
	ended chan action // gets the key that has ended the line
}

// ask puts the terminal back before it lets a key such as Ctrl-C have its effect.
func (t *Terminal) ask(ctx context.Context, prompt string, echo bool) (*memguard.LockedBuffer, error) {
	mode, err := t.hideInput()
	if err != nil {
		return nil, err
	}
	q := &question{Terminal: t, prompt: prompt, echo: echo, mode: mode, ended: make(chan action, 1)}
	q.line = newLine(mode.keymap())
	defer q.line.destroy()

	end, err := q.run(ctx)
	mode.mendLater()
	if errors.Is(err, errStopped) {
		return nil, err
	}
	if err != nil {
		t.write("\nhwagent: no longer asking; what you have typed is thrown away\n")
		return nil, err
	}
	t.write("\n")
	switch end {
	case enter:
		typed := q.line.text()
		return Copy(typed[:min(len(typed), maxSecret)]), nil
	case endOfInput:
		return nil, ErrCancelled
	}
	return nil, t.signal(end)
}

// run listens from before the prompt shows until the terminal's mode is back.
func (q *question) run(ctx context.Context) (action, error) {
	keyboard, err := q.listen(q.take)
	if err != nil {
		q.mode.restore()
		return 0, err
	}
	defer keyboard.stop()
	defer q.mode.restore()

	if !q.write(q.prompt) {
		return 0, errStopped
	}
	for {
		// A caller's connection closes just before it ends. With the context looked at
		// one interval earlier, that end and the last keys are known by then.
		unwanted := ctx.Err()
		select {
		case end := <-q.ended:
			return end, nil
		case <-q.after(checkInterval):
		}
		if keyboard.failed.Load() {
			return 0, ErrLeft
		}
		if err := q.check(keyboard); err != nil {
			q.cutOff(err)
			return 0, err
		}
		if unwanted != nil {
			if q.begun.Load() {
				q.cutOff(unwanted)
			}
			return 0, unwanted
		}
		keyboard.collect()
	}
}

// check returns why the question cannot go on, if it cannot.
func (q *question) check(keyboard *listener) error {
	othersRead := q.claimed && (keyboard.contested.Load() || errors.Is(q.checkJob(), ErrContended))
	modeChanged := !q.mode.inForce()
	// This comes last, since a shell that takes the terminal back does those things too.
	if !q.foreground() {
		return ErrLeft
	}
	if othersRead || modeChanged {
		return ErrContended
	}
	return nil
}

// cutOff gives the person time to stop. The listener takes what they type meanwhile.
func (q *question) cutOff(why error) {
	q.alarm(why)
	<-q.after(StopTime)
}

// alarm is for a person who looks at the keyboard: it rings, and shows in reverse video.
func (t *Terminal) alarm(why error) {
	reason := "the question has ended"
	switch {
	case errors.Is(why, ErrLeft):
		reason = "the program that asked has gone"
	case errors.Is(why, ErrContended):
		reason = "another program has begun to read from this terminal"
	}
	t.write("\n\n\a" + reverseVideo + " STOP TYPING " + normalVideo + " hwagent: " + reason + "\n")
}

// take edits the line with some keys, and reports whether more are wanted.
func (q *question) take(keys []byte) bool {
	q.begun.Store(true)
	for _, key := range keys {
		end := q.line.press(key)
		if end == enter && q.line.hasControlKey() {
			q.askAgain()
		} else if end != none {
			q.show()
			q.ended <- end
			return false
		}
	}
	q.show()
	return true
}

// askAgain drops a line that is not what the person takes it for.
func (q *question) askAgain() {
	q.line.clear()
	q.shown = 0
	lastLine := q.prompt[strings.LastIndexByte(q.prompt, '\n')+1:]
	q.write("\nhwagent: that had a cursor or control key in it, and was not used\n" + lastLine)
}

// show brings the echo up to date, for a question that has one.
func (q *question) show() {
	if q.echo {
		answer := echoOf(q.line.text())
		q.write(strings.Repeat("\b \b", q.shown) + answer)
		q.shown = len(answer)
	}
}

// echoOf shows only the start of a yes or a no. Anything else may be a PIN that was typed
// out of habit, and must get neither on the screen nor on the heap.
func echoOf(typed []byte) string {
	for _, word := range []string{"yes", "no"} {
		if len(typed) <= len(word) && bytes.EqualFold(typed, []byte(word[:len(typed)])) {
			return string(typed)
		}
	}
	return strings.Repeat("*", len(typed))
}
