//go:build unix

package terminal

import (
	"context"
	"errors"

	"hwagent/internal/platform/clock"
	"hwagent/internal/platform/peer"
)

// RunProgram runs a program that reads from a caller's terminal by itself. Its context
// ends when the caller leaves. However it ends, the terminal is put back, unless the
// shell has it by then.
func (t *Terminal) RunProgram(ctx context.Context, run func(context.Context)) error {
	before, err := t.mode()
	if err != nil || !t.write("\n") {
		return errOutputStopped
	}
	running, end := context.WithCancelCause(ctx)
	defer end(nil)
	flushed := make(chan struct{})
	go func() {
		defer close(flushed)
		for clock.Sleep(running, jobPollInterval) == nil {
			if !t.isForeground() {
				end(ErrLeft)
			}
		}
		_ = flushInput(t.fd) // at once, since a shell may be about to read
	}()
	run(running)
	err = context.Cause(running)
	end(nil)
	<-flushed

	if !t.isForeground() {
		err = ErrLeft
	}
	if err != nil {
		t.warnStopTyping(err)
	}
	if leader, _ := peer.JobOf(t.job.Session); leader.Foreground != t.job.Group {
		return ErrInterrupted
	}
	return errors.Join(err, t.flushAndSetMode(before))
}
