package login

import (
	"context"
	"strings"
	"time"

	"github.com/awnumar/memguard"
)

// A verifiedPIN is a PIN that the user has typed for this login, and that the card has accepted.
type verifiedPIN struct {
	*memguard.LockedBuffer
	serial  uint32
	entered time.Time
}

// cachePIN gives the PIN to the agent's cache. That has to wait until after the login, which provides the TTL.
func (in *interaction) cachePIN(ctx context.Context, login State) {
	if in.pin == nil || !login.Valid {
		return
	}
	// The monotonic clock stops while the machine sleeps, and the wall clock can be set back, so the greater age counts.
	age := max(time.Since(in.pin.entered), time.Since(in.pin.entered.Round(0)))
	if err := in.agent.KeepPIN(ctx, in.pin.serial, in.pin.Bytes(), age, login.pinTTL); err != nil {
		problem, _, _ := strings.Cut(err.Error(), "\n")
		warn("the agent will ask for the PIN once more: " + problem)
	}
}
