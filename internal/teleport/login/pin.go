package login

import (
	"context"
	"strings"
	"time"

	"github.com/awnumar/memguard"
)

// A typedPIN is one that the person has typed for this login, and that the card has accepted.
type typedPIN struct {
	*memguard.LockedBuffer
	serial  uint32
	entered time.Time
}

// keepPIN gives the PIN to the agent's cache, now that the login has told its TTL.
func (d *dialogue) keepPIN(ctx context.Context, login State) {
	if d.pin == nil || !login.Valid {
		return
	}
	// One of the two clocks stands still while the machine sleeps, and the other can be set back.
	age := max(time.Since(d.pin.entered), time.Since(d.pin.entered.Round(0)))
	if err := d.agent.KeepPIN(ctx, d.pin.serial, d.pin.Bytes(), age, login.ttl); err != nil {
		problem, _, _ := strings.Cut(err.Error(), "\n")
		warn("the agent will ask for the PIN once more: " + problem)
	}
}
