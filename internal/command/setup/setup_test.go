package setup

import (
	"context"
	"errors"
	"testing"
	"time"

	"hwagent/internal/yubikey"
)

func TestCardIsNotUsedAfterCtrlC(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	err := runner{ctx: ctx}.useOpen(nil, func(*yubikey.YubiKey) error { return errors.New("the card was used") })
	if !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
}

func TestFormatExpiry(t *testing.T) {
	none := formatExpiry(time.Time{})
	some := formatExpiry(time.Date(2030, 1, 2, 0, 0, 0, 0, time.UTC))
	if none != "not set" || some != "2030-01-02" {
		t.Errorf("got %q and %q", none, some)
	}
}
