package yubikey

import (
	"errors"
	"fmt"
	"strings"

	"github.com/go-piv/piv-go/v2/piv"

	"hwagent/internal/yubikey/pcsc"
)

// What can go wrong with a card, as far as callers act on it.
var (
	ErrNoService     = errors.New("the smart card service (pcscd) is not running")
	ErrServiceDenied = errors.New("the smart card service (pcscd) refuses this user")
	ErrAbsent        = errors.New("the YubiKey is not plugged in")
	ErrRemoved       = errors.New("the YubiKey was unplugged or stopped answering")
	ErrBusy          = errors.New("another program is holding the YubiKey")
	ErrNoPIV         = errors.New("the card has no PIV application")
	ErrNotAllowed    = errors.New("the card wants the PIN or a touch")
	ErrBlocked       = errors.New("the PIN is blocked\nunblock it with the PUK: ykman piv access unblock-pin")
	ErrManagementKey = errors.New("the card rejected the management key")
)

// WrongPINError means that the card rejected a PIN or PUK.
type WrongPINError struct{ Tries int }

func (e *WrongPINError) Error() string { return fmt.Sprintf("wrong PIN, tries left: %d", e.Tries) }

// A status is a card's answer other than success.
type status uint16

const (
	statusNotAllowed status = 0x6982
	statusBlocked    status = 0x6983
	statusNoObject   status = 0x6a82
	statusNoCommand  status = 0x6d00
)

func (s status) Error() string { return fmt.Sprintf("the card answered %04x", uint16(s)) }

// Status has the name and meaning of the method on piv-go's errors.
func (s status) Status() uint16 { return uint16(s) }

type statusError interface {
	error
	Status() uint16
}

func statusOf(err error) status {
	if s, ok := errors.AsType[statusError](err); ok {
		return status(s.Status())
	}
	return 0
}

// typed turns an error of piv-go, PC/SC or the card into one of this package's.
func typed(err error) error {
	switch code := codeOf(err); code {
	case 0:
		// piv-go has only text for an answer that breaks off.
		if err != nil && strings.Contains(err.Error(), "scard response too short") {
			return ErrRemoved
		}
	case pcsc.ErrSharingViolation:
		return ErrBusy
	case pcsc.ErrNoService, pcsc.ErrServiceStopped:
		return ErrNoService
	default:
		return fmt.Errorf("%w (%w)", ErrRemoved, code)
	}
	if wrong, ok := errors.AsType[piv.AuthErr](err); ok {
		return &WrongPINError{wrong.Retries}
	}
	switch s := statusOf(err); {
	case s == statusNotAllowed:
		return ErrNotAllowed
	case s == statusBlocked:
		return &WrongPINError{0}
	case s>>8 == 0x63:
		return &WrongPINError{int(s & 0xf)}
	}
	return err
}
