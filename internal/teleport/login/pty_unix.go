//go:build unix

package login

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"slices"
	"strings"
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

// A tshPTY is the pseudo-terminal from which tsh reads, because tsh accepts secrets only from a terminal.
// tsh writes to pipes. The terminal's echo is never read, so no answer can reach the screen.
type tshPTY struct {
	keys, device *os.File
	streams      []stream // tsh's standard output, and then its standard error

	process *os.Process
	ended   chan struct{}
	err     error // once ended

	said     string // since the last answer
	held     string // its last line, if that has not been shown
	heldFrom *stream
	// isOpen means that said has a question which was asked, and not answered.
	isOpen bool
}

// A stream is one of tsh's outputs.
type stream struct {
	pipe *os.File
	show func(string)
}

func startOnPTY(cmd *exec.Cmd, showOutput, showErrors func(string)) (*tshPTY, error) {
	p := &tshPTY{ended: make(chan struct{})}
	var ptyErr error
	p.keys, p.device, ptyErr = pty.Open()
	stdout, tshStdout, stdoutErr := os.Pipe()
	defer tshStdout.Close()
	stderr, tshStderr, stderrErr := os.Pipe()
	defer tshStderr.Close()
	p.streams = []stream{{stdout, showOutput}, {stderr, showErrors}}

	err := errors.Join(ptyErr, stdoutErr, stderrErr)
	if err == nil {
		cmd.Stdin, cmd.Stdout, cmd.Stderr = p.device, tshStdout, tshStderr
		err = cmd.Start()
	}
	if err != nil {
		p.closeFiles()
		return nil, err
	}
	p.process = cmd.Process
	go func() {
		p.err = cmd.Wait()
		close(p.ended)
	}()
	return p, nil
}

// close ends tsh first. It would take a closed terminal for an answer.
func (p *tshPTY) close() {
	_ = p.process.Kill()
	<-p.ended
	p.closeFiles()
}

func (p *tshPTY) closeFiles() {
	for _, file := range []*os.File{p.keys, p.device, p.streams[0].pipe, p.streams[1].pipe} {
		file.Close()
	}
}

func (p *tshPTY) result() error {
	<-p.ended
	return p.err
}

func (p *tshPTY) hasEnded() bool {
	select {
	case <-p.ended:
		return true
	default:
		return false
	}
}

// nextQuestion shows what tsh says until it waits for an answer. It reports false once tsh has ended.
func (p *tshPTY) nextQuestion() (question, bool) {
	lastHeard := time.Now()
	for {
		// tsh prints a question before it turns echo off. So if nothing is left
		// to read after this look, then what we have read has the question whole.
		hasEnded, isSecret := p.hasEnded(), terminal.HidesTyping(p.device)
		if p.listen() {
			lastHeard = time.Now()
			continue
		}
		q, isQuiet := question{p.said, isSecret}, time.Since(lastHeard) > holdFor
		if !hasEnded && p.isAsked(q, isQuiet) {
			p.held, p.isOpen = "", true
			return q, true
		}
		if !isPINPrompt(p.held) && (hasEnded || (isQuiet && !q.endsLikeAQuestion())) {
			p.showHeld()
		}
		if hasEnded {
			return question{}, false
		}
	}
}

// isAsked reports whether tsh waits for an answer. If it prints a line under an open
// question and goes on waiting, that is asked anew: what is typed must not show.
func (p *tshPTY) isAsked(q question, isQuiet bool) bool {
	switch {
	case strings.TrimSpace(q.text) == "" || !p.waits():
		return false
	case !q.isSecret || q.needsNoCode():
		return isQuiet && q.endsLikeAQuestion()
	}
	return isQuiet || !p.isOpen
}

// listen reports whether tsh has printed more. It shows all but the last line.
func (p *tshPTY) listen() bool {
	ready := p.readable(outputPoll)
	buffer := make([]byte, 64<<10)
	for _, s := range ready {
		n, _ := s.pipe.Read(buffer)
		if n == 0 {
			continue
		}
		if p.heldFrom != s {
			p.showHeld()
		}
		unshown := p.held + string(buffer[:n])
		p.held, p.heldFrom = lastLine(unshown), s
		s.show(strings.TrimSuffix(unshown, p.held))
		p.said = shortened(strings.ReplaceAll(p.said+string(buffer[:n]), "\r\n", "\n"))
		return true
	}
	if len(ready) > 0 { // The pipes are closed, so tsh is ending.
		time.Sleep(outputPoll)
	}
	return false
}

func (p *tshPTY) showHeld() {
	if p.held != "" {
		p.heldFrom.show(p.held)
		p.held = ""
	}
}

// readable waits up to timeout for output. It returns the streams that have some, or that tsh has closed.
func (p *tshPTY) readable(timeout time.Duration) (ready []*stream) {
	var polled []unix.PollFd
	for _, s := range p.streams {
		polled = append(polled, unix.PollFd{Fd: int32(s.pipe.Fd()), Events: unix.POLLIN})
	}
	for {
		if _, err := unix.Poll(polled, int(timeout.Milliseconds())); !errors.Is(err, unix.EINTR) {
			break
		}
	}
	for i := range polled {
		if polled[i].Revents != 0 {
			ready = append(ready, &p.streams[i])
		}
	}
	return ready
}

// waits reports whether tsh is still at its last question.
func (p *tshPTY) waits() bool { return !p.hasEnded() && len(p.readable(0)) == 0 }

// whileItWaits ends when tsh goes on without an answer.
func (p *tshPTY) whileItWaits(ctx context.Context) (context.Context, func()) {
	ctx, cancel := context.WithCancel(ctx)
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		defer cancel()
		for p.waits() && clock.Sleep(ctx, outputPoll) == nil {
		}
	}()
	return ctx, func() {
		cancel()
		<-stopped
	}
}

// enter answers the last question, and no later one.
func (p *tshPTY) enter(answer *memguard.LockedBuffer) error {
	if slices.ContainsFunc(answer.Bytes(), func(b byte) bool { return (b < ' ' && b != '\t') || b == 0x7f }) {
		return errors.New("the answer has a control character, which a terminal would not pass on")
	}
	if !p.waits() {
		return errors.New("tsh no longer waits for the answer")
	}
	p.said, p.isOpen = "", false
	if _, err := p.keys.Write(answer.Bytes()); err != nil {
		return err
	}
	_, err := p.keys.WriteString("\n")
	return err
}
