//go:build unix

package terminal

import (
	"context"
	"errors"

	"hwagent/internal/platform/clock"
	"hwagent/internal/platform/peer"
)

// RunProgram calls run, which runs a program that reads from a caller's terminal by itself. run's context
// is cancelled when the caller leaves. The terminal's mode is restored however the program ends, unless
// the shell has taken the terminal back by then.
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
		_ = flushInput(t.fd) // This cannot wait for run, since a shell may be about to read.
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
