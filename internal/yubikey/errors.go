package yubikey

import (
	"errors"
	"fmt"
	"strings"

	"github.com/go-piv/piv-go/v2/piv"

	"hwagent/internal/platform/system"
	"hwagent/internal/yubikey/pcsc"
)

// The errors that callers distinguish.
var (
	ErrNoService     = errors.New("the smart card service" + system.Pick(" (pcscd)", "", "") + " is not running")
	ErrServiceDenied = errors.New("the smart card service" + system.Pick(" (pcscd)", "", "") + " refuses this user")
	ErrAbsent        = errors.New("the YubiKey is not plugged in")
	ErrRemoved       = errors.New("the YubiKey was unplugged\n" +
		"plug it in, and try again")
	// ErrInterrupted means that a command failed, with no sign that the card was removed.
	ErrInterrupted = errors.New("the YubiKey did not answer\n" +
		"if a browser is waiting for it, finish or cancel that; else unplug it and plug it in again")
	ErrBusy = errors.New("another program is holding the YubiKey\n" +
		"stop that program; `hwagent doctor` names the likely ones")
	ErrNoPIV = errors.New("the card has no PIV application\n" +
		"enable it: ykman config usb --enable PIV")
	ErrNotAllowed = errors.New("the card requires the PIN or a touch\n" +
		"try again, and touch it while it blinks")
	ErrBlocked = errors.New("the PIN is blocked\n" +
		"unblock it with the PUK: ykman piv access unblock-pin; " +
		"if there is no PUK, or that is blocked too, only a reset helps, and it erases the keys")
	ErrManagementKey = errors.New("the card rejected the management key\n" +
		"ask whoever prepared the card; `ykman piv info` shows the key's type, and whether the PIN protects it")
	ErrWeakCode = errors.New("the card rejected that PIN or PUK as too simple or too short\n" +
		"choose one without sequences or repeated characters; a FIPS key requires 8 characters")
	ErrNoPUK = errors.New("the card has no PUK\n" +
		"a YubiKey Bio does not need one")
)

// WrongPINError means that the card rejected a PIN or PUK.
type WrongPINError struct{ Tries int }

func (e *WrongPINError) Error() string { return fmt.Sprintf("wrong PIN, tries left: %d", e.Tries) }

// A status is a card's status word other than success.
type status uint16

const (
	statusNotAllowed  status = 0x6982
	statusBlocked     status = 0x6983
	statusConditions  status = 0x6985
	statusWrongData   status = 0x6a80
	statusUnsupported status = 0x6a81
	statusNoObject    status = 0x6a82
	statusNoReference status = 0x6a88
	statusNoCommand   status = 0x6d00

	statusMemoryFailed      status = 0x6581
	statusNoSecureMessaging status = 0x6882
	statusNoSecureObjects   status = 0x6987
	statusCannotSelect      status = 0x6999
	statusStorageFull       status = 0x6a84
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

// translateError converts the PC/SC codes and status words that mean the same for every operation.
func translateError(err error) error {
	switch code := pcscCodeOf(err); code {
	case 0:
		// piv-go has no error type for a truncated response.
		if err != nil && strings.Contains(err.Error(), "scard response too short") {
			return ErrInterrupted
		}
	case pcsc.ErrSharingViolation:
		return ErrBusy
	case pcsc.ErrNoService, pcsc.ErrServiceStopped:
		return ErrNoService
	case pcsc.ErrSecurityViolation:
		return ErrServiceDenied
	case pcsc.ErrRemovedCard, pcsc.ErrNoCard, pcsc.ErrReaderUnavailable, pcsc.ErrUnknownReader, pcsc.ErrNoReaders:
		return ErrRemoved
	default: // Examples are a reset by another program, and a card that is busy with WebAuthn.
		return fmt.Errorf("%w: %w", code, ErrInterrupted)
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
