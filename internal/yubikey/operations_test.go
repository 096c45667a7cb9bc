package yubikey

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"hwagent/internal/yubikey/pcsc"
)

func TestEveryCodeHasACauseAndAFix(t *testing.T) {
	var codes []error
	for s := range status(0x1000) {
		codes = append(codes, 0x6000+s)
	}
	for c := range pcsc.Code(0x80) {
		codes = append(codes, 0x80100001+c)
	}
	for _, op := range []operation{opOpen, opReadSerial, opRead, opVerify, opSign, opAttest, opChangeCode, opGenerate, opMark} {
		for _, code := range codes {
			err := op.wrapError(fmt.Errorf("as piv-go wraps it: %w", code))
			_, isWrongPIN := errors.AsType[*WrongPINError](err)
			forDoctor := errors.Is(err, ErrNoService) || errors.Is(err, ErrServiceDenied)
			cause, fix, _ := strings.Cut(err.Error(), "\n")
			if !isWrongPIN && !forDoctor && (len(cause) < 20 || len(fix) < 15) {
				t.Errorf("%s, %v: %q", op.name, code, err)
			}
		}
	}
}

func TestInterruptionIsNotReportedAsRemoval(t *testing.T) {
	const notTransacted, wasReset = 0x80100016, 0x80100068 // WebAuthn causes the first.
	for code, want := range map[pcsc.Code]error{
		notTransacted:       ErrInterrupted,
		wasReset:            ErrInterrupted,
		pcsc.ErrRemovedCard: ErrRemoved,
		pcsc.ErrNoCard:      ErrRemoved,
	} {
		if got := opSign.wrapError(code); !errors.Is(got, want) {
			t.Errorf("%v: got %v", code, got)
		}
	}
}
