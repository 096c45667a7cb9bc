package yubikey

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"time"

	"hwagent/internal/yubikey/pcsc"
)

// PC/SC does not announce a reader that appears just before a wait begins. That is likely only
// around another change, so the readers are listed again soon after a change, and rarely otherwise.
const (
	relistAfterChange = 10 * time.Second
	relistWhenQuiet   = time.Hour
)

// A Reader is a reader with a YubiKey in it.
type Reader struct {
	Name      string
	Insertion uint32 // changes when the card is removed and inserted again
	InUse     bool   // true if some program has it open, perhaps this one
}

// Watch reports the readers at once and after every change, until ctx ends or
// the PC/SC service is lost. It sends nothing to any card.
func Watch(ctx context.Context, report func([]Reader)) error {
	c, err := pcsc.Establish()
	switch {
	case errors.Is(err, pcsc.ErrNoReaders):
		return nil
	case errors.Is(err, pcsc.ErrSecurityViolation), errors.Is(err, pcsc.ErrCommunication):
		// When polkit denies access, pcscd closes the connection. The resulting code depends on
		// timing.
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
			states = make([]pcsc.ReaderState, len(names))
			timeout = 0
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

// nextTimeout returns the timeout for the next wait, given the last wait's timeout and how long it
// took.
func nextTimeout(timeout, took time.Duration) time.Duration {
	const slack = 100 * time.Millisecond // PC/SC measures the timeout with its own clock.
	if nothingHappened := timeout > 0 && took >= timeout-slack; nothingHappened {
		return relistWhenQuiet
	}
	return relistAfterChange
}

// cancelWaits keeps cancelling c's waits from when ctx is done until stop is called. A single
// Cancel is not enough, because it misses a wait that is just about to begin.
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

// yubiKeys returns the readers that hold a YubiKey, so that other cards are never opened. A YubiKey
// identifies itself in the reader's name over USB, and in the ATR over NFC.
func yubiKeys(states []pcsc.ReaderState) []Reader {
	var readers []Reader
	for _, s := range states {
		nameAndATR := append([]byte(s.Name), s.ATR...)
		isYubiKey := bytes.Contains(bytes.ToLower(nameAndATR), []byte("yubikey"))
		isPresent := s.State&(pcsc.StatePresent|pcsc.StateMute) == pcsc.StatePresent
		if isYubiKey && isPresent {
			inUse := s.State&(pcsc.StateInUse|pcsc.StateExclusive) != 0
			readers = append(readers, Reader{Name: s.Name, Insertion: s.State >> 16, InUse: inUse})
		}
	}
	return readers
}
