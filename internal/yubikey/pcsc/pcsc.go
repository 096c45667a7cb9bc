// Package pcsc binds the PC/SC calls that piv-go does not offer: reader events,
// a connection that is always closed again, a reset, and raw commands. In the
// product, only package yubikey imports it.
package pcsc

import (
	"errors"
	"fmt"
	"time"
)

// A Code is a PC/SC return code other than success.
type Code uint32

// The codes that callers distinguish.
const (
	ErrUnknownReader     Code = 0x80100009
	ErrTimeout           Code = 0x8010000a
	ErrSharingViolation  Code = 0x8010000b
	ErrNoCard            Code = 0x8010000c
	ErrCommunication     Code = 0x80100013
	ErrReaderUnavailable Code = 0x80100017
	ErrNoService         Code = 0x8010001d
	ErrServiceStopped    Code = 0x8010001e
	ErrNoReaders         Code = 0x8010002e
	ErrRemovedCard       Code = 0x80100069
	ErrSecurityViolation Code = 0x8010006a
)

func (c Code) Error() string { return fmt.Sprintf("PC/SC error %#08x", uint32(c)) }

func check(rc uint32) error {
	if rc == 0 {
		return nil
	}
	return Code(rc)
}

// Bits of ReaderState.State. Its upper half counts insertions and removals.
const (
	stateIgnore    = 0x0001
	stateChanged   = 0x0002
	StatePresent   = 0x0020
	StateExclusive = 0x0080
	StateInUse     = 0x0100
	StateMute      = 0x0200
)

const (
	scopeSystem = 2
	protocolT1  = 2
	leaveCard   = 0
	resetCard   = 1
	maxResponse = 4096 // No YubiKey sends a longer response in one part.

	// newReader is the pseudo-reader that changes when the list of readers does.
	newReader = `\\?PnP?\Notification`
)

// A Mode says whether others may be connected to a card at the same time.
type Mode uint32

// The modes.
const (
	Exclusive Mode = 1
	Shared    Mode = 2
)

// A Context is a connection to the PC/SC service.
type Context uintptr

// A Handle is a connection to a card.
type Handle uintptr

// ReaderState is what the service last said about a reader.
type ReaderState struct {
	Name  string
	State uint32
	ATR   []byte
}

// Wait updates states once any of them is out of date, a reader is added, or the
// timeout passes. A State of 0 is always out of date.
func (c Context) Wait(states []ReaderState, timeout time.Duration) error {
	all := append([]ReaderState(nil), states...)
	if announcesReaders {
		all = append(all, ReaderState{Name: newReader, State: knownReaders(len(states))})
	} else {
		timeout = min(timeout, time.Second)
	}
	if len(all) == 0 {
		time.Sleep(timeout)
		return nil
	}
	err := c.statusChange(all, uint32(timeout.Milliseconds()))
	if errors.Is(err, ErrTimeout) || errors.Is(err, ErrUnknownReader) {
		return nil
	}
	for i := range states {
		states[i] = all[i]
		states[i].State &^= stateChanged | stateIgnore
	}
	return err
}
