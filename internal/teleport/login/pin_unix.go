//go:build unix

package login

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"hwagent/internal/platform/harden"
	"hwagent/internal/platform/terminal"
	"hwagent/internal/yubikey"
	"hwagent/pivagent"
)

// cardFor returns the card against which the answer to a question is checked, if it is the first for the PIN.
// tsh takes whichever YubiKey it finds first. So with several, a check would prove nothing.
func (d *dialogue) cardFor(ctx context.Context, q question) (serial uint32, ok bool) {
	if !q.isForPIN() || d.gavePIN || !d.canCheck {
		return 0, false
	}
	status, err := d.agent.Status(ctx)
	if err != nil || len(status.Cards) != 1 {
		return 0, false
	}
	serial = status.Cards[0].Serial
	if q.line() == signaturePrompt && !d.reaches(ctx, serial) { // a tsh may hold the card while it asks this
		return 0, false
	}
	return serial, serial != 0
}

// givePIN answers tsh's PIN prompt. If an earlier run of tsh has failed, the user is not asked again for the same card.
func (d *dialogue) givePIN(ctx context.Context, tsh *tshPTY, serial uint32) error {
	if d.pin == nil {
		pin, err := d.askForPIN(ctx, serial)
		if err != nil {
			return err
		}
		d.pin = pin
	}
	if d.pin.serial != serial {
		return errors.New("the YubiKey was swapped during the login")
	}
	d.gavePIN = true
	return tsh.enter(d.pin.LockedBuffer)
}

func (d *dialogue) reaches(ctx context.Context, serial uint32) bool {
	_, err := d.agent.Tries(ctx, serial)
	return err == nil
}

// askForPIN returns only a PIN that the card has accepted. The agent sends it there, by all its rules about tries.
func (d *dialogue) askForPIN(ctx context.Context, serial uint32) (*typedPIN, error) {
	const maxRounds = 5
	message := fmt.Sprintf("%s\nEnter the PIN of YubiKey %d. It will be kept as long as the cluster allows.", d.describe(), serial)
	problem := ""
	for round := 1; ; round++ {
		tries, err := d.agent.Tries(ctx, serial)
		if err != nil {
			return nil, err
		}
		typed, err := d.ask(ctx, "", message, strings.TrimSpace(problem+" "+yubikey.TriesWarning(tries, problem != "")))
		if err != nil {
			return nil, err
		}
		pin := &typedPIN{typed, serial, time.Now()}
		err = d.agent.CheckPIN(ctx, serial, pin.Bytes(), tries)
		if err == nil {
			return pin, nil
		}
		pin.Destroy()
		switch outcome := pivagent.OutcomeOf(err); {
		case outcome == pivagent.FactoryPIN:
			return nil, fmt.Errorf("%w\nor, for a new YubiKey, run tsh login itself once", err)
		case round == maxRounds || (outcome != pivagent.WrongPIN && outcome != pivagent.Invalid):
			return nil, err
		case outcome == pivagent.WrongPIN:
			problem = "Wrong PIN."
		default:
			problem = fmt.Sprintf("No try was spent: %v.", err)
		}
	}
}

// askForUncachedPIN makes `hwagent login` get the user ready even if tsh had no need of the PIN.
// The login itself has succeeded, so a failure here is only a warning.
func (d *dialogue) askForUncachedPIN(ctx context.Context, login State) {
	if !d.canCheck || !login.Valid {
		return
	}
	status, err := d.agent.Status(ctx)
	if err != nil {
		return
	}
	serial, ok := cardToUnlock(status.Status, login)
	if !ok || !d.hasDialogs(ctx) {
		return
	}
	if err = harden.Process(); err == nil {
		terminal.AllowMending()
		d.pin, err = d.askForPIN(ctx, serial)
	}
	if err != nil && !errors.Is(err, errCancelled) && !errors.Is(err, errNowhereToAsk) {
		warn("the PIN is not cached: " + err.Error())
	}
}

// cardToUnlock returns the login's card, if its key needs a PIN that is not cached but could be.
func cardToUnlock(status pivagent.Status, login State) (serial uint32, ok bool) {
	if login.key == nil || status.Locked {
		return 0, false
	}
	slot := yubikey.Slot(login.key.Slot).String()
	cachesPIN := slices.ContainsFunc(status.Certificates, func(c pivagent.CertificateStatus) bool {
		return c.Usable && c.User == login.User && c.Serial == login.key.Serial && c.Slot == slot && c.PINTTLSeconds > 0
	})
	needsPIN := func(s pivagent.SlotStatus) bool { return s.Slot == slot && s.PINPolicy != string(yubikey.Never) }
	for _, card := range status.Cards {
		if card.Serial == login.key.Serial {
			return card.Serial, cachesPIN && card.PINSecondsLeft == 0 && slices.ContainsFunc(card.Slots, needsPIN)
		}
	}
	return 0, false
}
