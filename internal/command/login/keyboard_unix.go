//go:build unix

package login

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"slices"
	"time"

	"github.com/awnumar/memguard"
	"github.com/creack/pty"
	"golang.org/x/sys/unix"

	"hwagent/internal/platform/clock"
	"hwagent/internal/platform/terminal"
)

const (
	outputPoll = 20 * time.Millisecond
	// holdFor is how long tsh's last line is held back. If it turns out to be a question,
	// it is shown only once the person's terminal is ready for the answer.
	holdFor = 300 * time.Millisecond
)

// A keyboard is a terminal of ours from which tsh reads, since it takes secrets from nothing else.
// tsh writes to a pipe. What that terminal echoes is never read, and so no answer can reach the screen.
type keyboard struct {
	keys, device *os.File
	output       *os.File
	show         func(string)

	process *os.Process
	ended   chan struct{}
	err     error // once ended

	said string // since the last answer
	held string // its last line, if that has not been shown
	// isOpen means that said has a question which was asked, and not answered.
	isOpen bool
}

func startWithKeyboard(cmd *exec.Cmd, show func(string)) (*keyboard, error) {
	k := &keyboard{show: show, ended: make(chan struct{})}
	var err error
	if k.keys, k.device, err = pty.Open(); err != nil {
		return nil, err
	}
	output, input, err := os.Pipe()
	if err == nil {
		k.output = output
		cmd.Stdin, cmd.Stdout, cmd.Stderr = k.device, input, input
		err = errors.Join(cmd.Start(), input.Close())
	}
	if err != nil {
		k.closeFiles()
		return nil, err
	}
	k.process = cmd.Process
	go func() {
		k.err = cmd.Wait()
		close(k.ended)
	}()
	return k, nil
}

// close ends tsh first. It would take a closed terminal for an answer.
func (k *keyboard) close() {
	_ = k.process.Kill()
	<-k.ended
	k.closeFiles()
}

func (k *keyboard) closeFiles() {
	for _, file := range []*os.File{k.keys, k.device, k.output} {
		file.Close()
	}
}

func (k *keyboard) result() error {
	<-k.ended
	return k.err
}

func (k *keyboard) hasEnded() bool {
	select {
	case <-k.ended:
		return true
	default:
		return false
	}
}

// nextQuestion shows what tsh says until it waits for an answer. It reports false once tsh has ended.
func (k *keyboard) nextQuestion() (question, bool) {
	lastHeard := time.Now()
	for {
		// tsh prints a question before it turns echo off. So if nothing is left
		// to read after this look, then what we have read has the question whole.
		hasEnded, isSecret := k.hasEnded(), terminal.HidesTyping(k.device)
		if k.listen() {
			lastHeard = time.Now()
			continue
		}
		q, isQuiet := question{k.said, isSecret}, time.Since(lastHeard) > holdFor
		if !hasEnded && k.isAsked(q, isQuiet) {
			k.held, k.isOpen = "", true
			return q, true
		}
		if !isPINPrompt(k.held) && (hasEnded || (isQuiet && !q.endsLikeAQuestion())) {
			k.show(k.held)
			k.held = ""
		}
		if hasEnded {
			return question{}, false
		}
	}
}

// isAsked reports whether tsh waits for an answer. If it prints a line under an open
// question and goes on waiting, that is asked anew: what is typed must not show.
func (k *keyboard) isAsked(q question, isQuiet bool) bool {
	switch {
	case q.text == "" || !k.waits():
		return false
	case !q.isSecret || q.wasAnsweredByTap():
		return isQuiet && q.endsLikeAQuestion()
	}
	return isQuiet || !k.isOpen
}

// listen reports whether tsh has said more. It shows all but the last line.
func (k *keyboard) listen() bool {
	if !k.hasOutput(outputPoll) {
		return false
	}
	buffer := make([]byte, 64<<10)
	n, _ := k.output.Read(buffer)
	if n == 0 { // tsh is ending
		time.Sleep(outputPoll)
		return false
	}
	unshown := k.held + string(buffer[:n])
	k.held = lastLine(unshown)
	k.show(unshown[:len(unshown)-len(k.held)])
	k.said = shortened(k.said + string(buffer[:n]))
	return true
}

// hasOutput also holds at the output's end.
func (k *keyboard) hasOutput(patience time.Duration) bool {
	for {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(k.output.Fd()), Events: unix.POLLIN}}, int(patience.Milliseconds()))
		if !errors.Is(err, unix.EINTR) {
			return n > 0
		}
	}
}

// waits reports whether tsh is still at its last question.
func (k *keyboard) waits() bool { return !k.hasEnded() && !k.hasOutput(0) }

// whileItWaits ends when tsh goes on without an answer.
func (k *keyboard) whileItWaits(ctx context.Context) (context.Context, func()) {
	ctx, cancel := context.WithCancel(ctx)
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		defer cancel()
		for k.waits() && clock.Sleep(ctx, outputPoll) == nil {
		}
	}()
	return ctx, func() {
		cancel()
		<-stopped
	}
}

// enter answers the last question, and no later one.
func (k *keyboard) enter(answer *memguard.LockedBuffer) error {
	if slices.ContainsFunc(answer.Bytes(), func(b byte) bool { return (b < ' ' && b != '\t') || b == 0x7f }) {
		return errors.New("the answer has a control character, which a terminal would not pass on")
	}
	if !k.waits() {
		return errors.New("tsh no longer waits for the answer")
	}
	k.said, k.isOpen = "", false
	if _, err := k.keys.Write(answer.Bytes()); err != nil {
		return err
	}
	_, err := k.keys.WriteString("\n")
	return err
}
