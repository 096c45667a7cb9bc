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
	outputPollInterval = 20 * time.Millisecond
	// holdBackTime is how long tsh's last line is held back. If that line turns out to be a prompt,
	// it is shown only once the user's terminal is ready for the answer.
	holdBackTime = 300 * time.Millisecond
)

// A tshPTY is the pseudo-terminal from which tsh reads, because tsh accepts secrets only from a terminal.
// tsh writes to pipes. The terminal's echo is never read, so no answer can reach the screen.
type tshPTY struct {
	master, slave *os.File
	streams       []stream // These are tsh's standard output and standard error, in that order.

	process *os.Process
	ended   chan struct{}
	err     error // This is tsh's result. It is set before ended is closed.

	output   string // This is what tsh has printed since the last answer.
	held     string // This is the last line of output, if that has not been shown yet.
	heldFrom *stream
	// hasOpenPrompt means that output contains a prompt that nextPrompt has returned, and that is unanswered.
	hasOpenPrompt bool
}

// A stream is one of tsh's outputs.
type stream struct {
	pipe *os.File
	show func(string)
}

func startOnPTY(cmd *exec.Cmd, showOutput, showErrors func(string)) (*tshPTY, error) {
	p := &tshPTY{ended: make(chan struct{})}
	var ptyErr error
	p.master, p.slave, ptyErr = pty.Open()
	stdout, tshStdout, stdoutErr := os.Pipe()
	defer tshStdout.Close()
	stderr, tshStderr, stderrErr := os.Pipe()
	defer tshStderr.Close()
	p.streams = []stream{{stdout, showOutput}, {stderr, showErrors}}

	err := errors.Join(ptyErr, stdoutErr, stderrErr)
	if err == nil {
		cmd.Stdin = p.slave
		cmd.Stdout = tshStdout
		cmd.Stderr = tshStderr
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

// close kills tsh before it closes the terminal, because tsh would treat the end of its input as an answer.
func (p *tshPTY) close() {
	_ = p.process.Kill()
	<-p.ended
	p.closeFiles()
}

func (p *tshPTY) closeFiles() {
	for _, file := range []*os.File{p.master, p.slave, p.streams[0].pipe, p.streams[1].pipe} {
		file.Close()
	}
}

func (p *tshPTY) wait() error {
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

// nextPrompt shows tsh's output until tsh waits for an answer. It reports false once tsh has exited.
func (p *tshPTY) nextPrompt() (tshPrompt, bool) {
	lastOutputTime := time.Now()
	for {
		// tsh prints a prompt before it turns echo off. So if nothing is left to read
		// after echo has been checked, the output contains the whole prompt.
		hasEnded := p.hasEnded()
		isSecret := terminal.HidesTyping(p.slave)
		if p.readOutput() {
			lastOutputTime = time.Now()
			continue
		}
		prompt := tshPrompt{p.output, isSecret}
		isQuiet := time.Since(lastOutputTime) > holdBackTime
		if !hasEnded && p.isNewPrompt(prompt, isQuiet) {
			p.held = ""
			p.hasOpenPrompt = true
			return prompt, true
		}
		if !isPINPrompt(p.held) && (hasEnded || (isQuiet && !prompt.endsLikePrompt())) {
			p.showHeld()
		}
		if hasEnded {
			return tshPrompt{}, false
		}
	}
}

// isNewPrompt reports whether tsh is waiting for an answer. If tsh prints a line below an open prompt and
// keeps waiting, that counts as a new prompt, so that what the user types stays hidden.
func (p *tshPTY) isNewPrompt(prompt tshPrompt, isQuiet bool) bool {
	switch {
	case strings.TrimSpace(prompt.text) == "" || !p.isWaiting():
		return false
	case !prompt.isSecret || prompt.needsNoCode():
		return isQuiet && prompt.endsLikePrompt()
	}
	return isQuiet || !p.hasOpenPrompt
}

// readOutput reads once from tsh, and reports whether there was output. It shows all but the last line.
func (p *tshPTY) readOutput() bool {
	ready := p.readable(outputPollInterval)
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
		p.held = lastLine(unshown)
		p.heldFrom = s
		s.show(strings.TrimSuffix(unshown, p.held))
		output := strings.ReplaceAll(p.output+string(buffer[:n]), "\r\n", "\n")
		p.output = truncateOutput(output)
		return true
	}
	if len(ready) > 0 { // The pipes are closed, so tsh is ending.
		time.Sleep(outputPollInterval)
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

// isWaiting reports whether tsh is still waiting at its last prompt.
func (p *tshPTY) isWaiting() bool { return !p.hasEnded() && len(p.readable(0)) == 0 }

// whileWaiting returns a context that ends when tsh continues without an answer.
func (p *tshPTY) whileWaiting(ctx context.Context) (context.Context, func()) {
	ctx, cancel := context.WithCancel(ctx)
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		defer cancel()
		for p.isWaiting() && clock.Sleep(ctx, outputPollInterval) == nil {
		}
	}()
	return ctx, func() {
		cancel()
		<-stopped
	}
}

// writeAnswer types the answer to the last prompt. It fails if tsh has moved on, so that the answer cannot reach
// a later prompt.
func (p *tshPTY) writeAnswer(answer *memguard.LockedBuffer) error {
	isControl := func(b byte) bool { return (b < ' ' && b != '\t') || b == 0x7f }
	if slices.ContainsFunc(answer.Bytes(), isControl) {
		return errors.New("the answer contains a control character, which cannot be sent to tsh")
	}
	if !p.isWaiting() {
		return errors.New("tsh is no longer waiting for the answer")
	}
	p.output = ""
	p.hasOpenPrompt = false
	if _, err := p.master.Write(answer.Bytes()); err != nil {
		return err
	}
	_, err := p.master.WriteString("\n")
	return err
}
