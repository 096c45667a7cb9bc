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
	// StopTime is how long keys are discarded after a prompt was aborted.
	StopTime = 2 * time.Second
	// checkInterval is how often an open prompt checks its terminal and collects the keys.
	checkInterval = 50 * time.Millisecond
)

// A prompt asks for one line of input.
type prompt struct {
	*Terminal
	text string
	echo bool
	mode *hiddenMode

	// Only the keyReader's goroutine uses these, until it has stopped:
	line      *lineEditor
	echoWidth int // the number of columns echoed so far

	typingStarted atomic.Bool // a key was pressed
	ended         chan action // receives the action of the key that ended the line
}

// ask shows a prompt and returns the line that the user typed. It restores the terminal's mode before it
// lets a key such as Ctrl-C take effect.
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
		t.write("\nhwagent: the prompt has closed; what you typed was discarded\n")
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

// run shows the prompt, and returns the action that ended the line. The keyReader runs from before the
// prompt appears until after the terminal's mode is restored.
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
		// A caller's connection closes just before the caller exits. The context is checked one interval
		// before it is acted on, so that the exit and the last keys are known by then.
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

// check returns an error if the prompt cannot continue.
func (p *prompt) check(reader *keyReader) error {
	othersRead := p.claimed && (reader.otherReader.Load() || errors.Is(p.checkJob(), ErrContended))
	modeChanged := !p.mode.isActive()
	// This is checked last, because a shell that takes the terminal back also reads and sets the mode.
	if !p.isForeground() {
		return ErrLeft
	}
	if othersRead || modeChanged {
		return ErrContended
	}
	return nil
}

// abort warns the user and gives them time to stop typing. The keyReader consumes the keys meanwhile.
func (p *prompt) abort(reason error) {
	p.warnStopTyping(reason)
	<-p.after(StopTime)
}

// warnStopTyping rings the bell and writes in reverse video, since the user may be looking at the
// keyboard.
func (t *Terminal) warnStopTyping(cause error) {
	reason := "the prompt has closed"
	switch {
	case errors.Is(cause, ErrLeft):
		reason = "the program that asked has exited or was suspended"
	case errors.Is(cause, ErrContended):
		reason = "another program has begun to read from this terminal"
	}
	t.write("\n\n\a" + reverseVideo + " STOP TYPING " + normalVideo + " hwagent: " + reason + "\n")
}

// handleKeys applies keys to the line, and reports whether more are needed.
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

// askAgain discards the line and repeats the prompt. A line with a control key in it is not what the user
// thinks they typed.
func (p *prompt) askAgain() {
	p.line.clear()
	p.echoWidth = 0
	lastLine := p.text[strings.LastIndexByte(p.text, '\n')+1:]
	p.write("\nhwagent: your input contained a cursor or control key, so it was ignored\n" + lastLine)
}

// updateEcho redraws the typed text, if the prompt has echo.
func (p *prompt) updateEcho() {
	if p.echo {
		answer := echoOf(p.line.text())
		p.write(strings.Repeat("\b \b", p.echoWidth) + answer)
		p.echoWidth = len(answer)
	}
}

// echoOf returns the text to echo, which is asterisks unless typed is a prefix of "yes" or "no". Anything
// else may be a PIN that was typed out of habit, and must reach neither the screen nor the heap.
func echoOf(typed []byte) string {
	for _, word := range []string{"yes", "no"} {
		if len(typed) <= len(word) && bytes.EqualFold(typed, []byte(word[:len(typed)])) {
			return string(typed)
		}
	}
	return strings.Repeat("*", len(typed))
}
