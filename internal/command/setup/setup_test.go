package setup

import (
	"context"
	"errors"
	"testing"

	"hwagent/internal/yubikey"
)

func TestNoJobStartsAfterCtrlC(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	err := run{ctx: ctx}.useOpen(nil, func(*yubikey.YubiKey) error { return errors.New("the job ran") })
	if !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
}
