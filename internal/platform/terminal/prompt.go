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
type prompt struct {
	*Terminal
	text string
	echo bool
	mode *hiddenMode

	// Only the listener uses these, until it has stopped:
	line      *lineEditor
	echoWidth int // columns of echo

	typingStarted atomic.Bool // a key was pressed
	ended         chan action // gets the key that has ended the line
}

// ask puts the terminal back before it lets a key such as Ctrl-C have its effect.
func (t *Terminal) ask(ctx context.Context, text string, echo bool) (*memguard.LockedBuffer, error) {
	mode, err := t.hideInput()
	if err != nil {
		return nil, err
	}
	p := &prompt{Terminal: t, text: text, echo: echo, mode: mode, ended: make(chan action, 1)}
	p.line = newLineEditor(mode.keymap())
	defer p.line.destroy()

	end, err := p.run(ctx)
	mode.repairLater()
	if errors.Is(err, errOutputStopped) {
		return nil, err
	}
	if err != nil {
		t.write("\nhwagent: no longer asking; what you have typed is thrown away\n")
		return nil, err
	}
	t.write("\n")
	switch end {
	case enter:
		typed := p.line.text()
		return Copy(typed[:min(len(typed), maxSecret)]), nil
	case endOfInput:
		return nil, ErrCancelled
	}
	return nil, t.signal(end)
}

// run listens from before the prompt shows until the terminal's mode is back.
func (p *prompt) run(ctx context.Context) (action, error) {
	reader, err := p.startKeyReader(p.handleKeys)
	if err != nil {
		p.mode.restore()
		return 0, err
	}
	defer reader.stop()
	defer p.mode.restore()

	if !p.write(p.text) {
		return 0, errOutputStopped
	}
	for {
		// A caller's connection closes just before it ends. With the context looked at
		// one interval earlier, that end and the last keys are known by then.
		ctxErr := ctx.Err()
		select {
		case end := <-p.ended:
			return end, nil
		case <-p.after(checkInterval):
		}
		if reader.failed.Load() {
			return 0, ErrLeft
		}
		if err := p.check(reader); err != nil {
			p.abort(err)
			return 0, err
		}
		if ctxErr != nil {
			if p.typingStarted.Load() {
				p.abort(ctxErr)
			}
			return 0, ctxErr
		}
		reader.flush()
	}
}

// check returns why the question cannot go on, if it cannot.
func (p *prompt) check(reader *keyReader) error {
	othersRead := p.claimed && (reader.otherReader.Load() || errors.Is(p.checkJob(), ErrContended))
	modeChanged := !p.mode.isActive()
	// This comes last, since a shell that takes the terminal back does those things too.
	if !p.isForeground() {
		return ErrLeft
	}
	if othersRead || modeChanged {
		return ErrContended
	}
	return nil
}

// cutOff gives the person time to stop. The listener takes what they type meanwhile.
func (p *prompt) abort(reason error) {
	p.warnStopTyping(reason)
	<-p.after(StopTime)
}

// alarm is for a person who looks at the keyboard: it rings, and shows in reverse video.
func (t *Terminal) warnStopTyping(cause error) {
	reason := "the question has ended"
	switch {
	case errors.Is(cause, ErrLeft):
		reason = "the program that asked has gone"
	case errors.Is(cause, ErrContended):
		reason = "another program has begun to read from this terminal"
	}
	t.write("\n\n\a" + reverseVideo + " STOP TYPING " + normalVideo + " hwagent: " + reason + "\n")
}

// take edits the line with some keys, and reports whether more are wanted.
func (p *prompt) handleKeys(keys []byte) bool {
	p.typingStarted.Store(true)
	for _, key := range keys {
		end := p.line.handleKey(key)
		if end == enter && p.line.hasControlKey() {
			p.askAgain()
		} else if end != literal {
			p.updateEcho()
			p.ended <- end
			return false
		}
	}
	p.updateEcho()
	return true
}

// askAgain drops a line that is not what the person takes it for.
func (p *prompt) askAgain() {
	p.line.clear()
	p.echoWidth = 0
	lastLine := p.text[strings.LastIndexByte(p.text, '\n')+1:]
	p.write("\nhwagent: that had a cursor or control key in it, and was not used\n" + lastLine)
}

// show brings the echo up to date, for a question that has one.
func (p *prompt) updateEcho() {
	if p.echo {
		answer := echoOf(p.line.text())
		p.write(strings.Repeat("\b \b", p.echoWidth) + answer)
		p.echoWidth = len(answer)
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
