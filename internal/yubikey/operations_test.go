package yubikey

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"hwagent/internal/yubikey/pcsc"
)

func TestNoBareCodeIsAWholeMessage(t *testing.T) {
	var codes []error
	for s := range status(0x1000) {
		codes = append(codes, 0x6000+s)
	}
	for c := range pcsc.Code(0x80) {
		codes = append(codes, 0x80100001+c)
	}
	for _, task := range []task{opening, identifying, reading, verifying, signing, attesting, changingCode, generating, marking} {
		for _, code := range codes {
			err := task.failed(fmt.Errorf("as piv-go wraps it: %w", code))
			_, counted := errors.AsType[*WrongPINError](err)
			forDoctor := errors.Is(err, ErrNoService) || errors.Is(err, ErrServiceDenied)
			if cause, fix, _ := strings.Cut(err.Error(), "\n"); !counted && !forDoctor && (len(cause) < 20 || len(fix) < 15) {
				t.Errorf("%s, %v: %q", task.name, code, err)
			}
		}
	}
}

func TestOnlyARemovalCountsAsOne(t *testing.T) {
	const notTransacted, wasReset = 0x80100016, 0x80100068 // the first is what WebAuthn leads to
	for code, want := range map[pcsc.Code]error{notTransacted: ErrInterrupted, wasReset: ErrInterrupted, pcsc.ErrRemovedCard: ErrRemoved, pcsc.ErrNoCard: ErrRemoved} {
		if got := signing.failed(code); !errors.Is(got, want) {
			t.Errorf("%v: got %v", code, got)
		}
	}
}
