package yubikey

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"time"

	"hwagent/internal/yubikey/pcsc"
)

// PC/SC does not announce a reader that comes just before a wait begins. That is likely
// only around another change, so the readers are listed again soon after one, and else seldom.
const (
	relistAfterChange = 10 * time.Second
	relistWhenQuiet   = time.Hour
)

// A Reader is a reader with a YubiKey in it.
type Reader struct {
	Name      string
	Insertion uint32 // differs after the card was taken out and put back
	InUse     bool   // by some program, perhaps this one
}

// Watch reports the readers at once and after every change, until ctx ends or
// the PC/SC service is lost. It sends nothing to any card.
func Watch(ctx context.Context, report func([]Reader)) error {
	c, err := pcsc.Establish()
	switch {
	case errors.Is(err, pcsc.ErrNoReaders):
		return nil
	case errors.Is(err, pcsc.ErrSecurityViolation), errors.Is(err, pcsc.ErrCommunication):
		// When polkit says no, pcscd hangs up. Which code that gives is a matter of timing.
		return ErrServiceDenied
	case err != nil:
		return ErrNoService
	}
	defer c.Release()
	defer cancelWaits(ctx, c)()

	var states []pcsc.ReaderState
	timeout := time.Duration(0)
	for ctx.Err() == nil {
		names, err := c.Readers()
		if err != nil && !errors.Is(err, pcsc.ErrNoReaders) {
			return ErrNoService
		}
		if !slices.EqualFunc(names, states, func(n string, s pcsc.ReaderState) bool { return n == s.Name }) {
			states, timeout = make([]pcsc.ReaderState, len(names)), 0
			for i, name := range names {
				states[i].Name = name
			}
		}
		start := time.Now()
		if err := c.Wait(states, timeout); err != nil {
			return ErrNoService
		}
		report(yubiKeys(states))
		timeout = nextTimeout(timeout, time.Since(start))
	}
	return nil
}

// nextTimeout says how long to wait, after a wait that had a timeout and took so long.
func nextTimeout(timeout, took time.Duration) time.Duration {
	const slack = 100 * time.Millisecond // PC/SC keeps its own time
	if nothingHappened := timeout > 0 && took >= timeout-slack; nothingHappened {
		return relistWhenQuiet
	}
	return relistAfterChange
}

// cancelWaits ends c's waits from the end of ctx until stop is called. One Cancel would
// not do, since it misses a wait that has not quite begun.
func cancelWaits(ctx context.Context, c pcsc.Context) (stop func()) {
	stopped := make(chan struct{})
	unregister := context.AfterFunc(ctx, func() {
		for {
			c.Cancel()
			select {
			case <-stopped:
				return
			case <-time.After(100 * time.Millisecond):
			}
		}
	})
	return func() {
		unregister()
		close(stopped)
	}
}

// yubiKeys leaves every other card alone. A YubiKey names itself in the reader's
// name over USB, and in the ATR over NFC.
func yubiKeys(states []pcsc.ReaderState) []Reader {
	var readers []Reader
	for _, s := range states {
		named := bytes.Contains(bytes.ToLower(append([]byte(s.Name), s.ATR...)), []byte("yubikey"))
		if named && s.State&(pcsc.StatePresent|pcsc.StateMute) == pcsc.StatePresent {
			readers = append(readers, Reader{s.Name, s.State >> 16, s.State&(pcsc.StateInUse|pcsc.StateExclusive) != 0})
		}
	}
	return readers
}
