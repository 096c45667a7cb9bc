package setup

import (
	"context"
	"errors"
	"testing"
	"time"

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

func TestACertificateWithoutDatesShowsNone(t *testing.T) {
	if none, some := expiry(time.Time{}), expiry(time.Date(2030, 1, 2, 0, 0, 0, 0, time.UTC)); none != "no date is given" || some != "2030-01-02" {
		t.Errorf("got %q and %q", none, some)
	}
}
