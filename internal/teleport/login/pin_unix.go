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

// cardFor returns the card against which the answer to a prompt is checked. It reports false unless this is
// the first PIN prompt of this run of tsh. It also reports false if there are several cards: tsh takes
// whichever YubiKey it finds first, so a check would prove nothing.
func (in *interaction) cardFor(ctx context.Context, prompt tshPrompt) (serial uint32, ok bool) {
	if !prompt.asksForPIN() || in.sentPIN || !in.canCheckPIN {
		return 0, false
	}
	status, err := in.agent.Status(ctx)
	if err != nil || len(status.Cards) != 1 {
		return 0, false
	}
	serial = status.Cards[0].Serial
	if prompt.line() == signingPINPrompt && !in.canReachCard(ctx, serial) { // tsh may hold the card during this prompt.
		return 0, false
	}
	return serial, serial != 0
}

// sendPIN answers tsh's PIN prompt. If an earlier run of tsh has failed, the user is not asked again for the same card.
func (in *interaction) sendPIN(ctx context.Context, tsh *tshPTY, serial uint32) error {
	if in.pin == nil {
		pin, err := in.askForPIN(ctx, serial)
		if err != nil {
			return err
		}
		in.pin = pin
	}
	if in.pin.serial != serial {
		return errors.New("the YubiKey was swapped during the login")
	}
	in.sentPIN = true
	return tsh.writeAnswer(in.pin.LockedBuffer)
}

func (in *interaction) canReachCard(ctx context.Context, serial uint32) bool {
	_, err := in.agent.Tries(ctx, serial)
	return err == nil
}

// askForPIN prompts for the PIN, and returns it only once the card has accepted it. The agent sends it to
// the card, so all the agent's rules about PIN tries apply.
func (in *interaction) askForPIN(ctx context.Context, serial uint32) (*verifiedPIN, error) {
	const maxRounds = 5
	const format = "%s\nEnter the PIN of YubiKey %d. It will be cached as long as the cluster allows."
	message := fmt.Sprintf(format, in.describe(), serial)
	problem := ""
	for round := 1; ; round++ {
		tries, err := in.agent.Tries(ctx, serial)
		if err != nil {
			return nil, err
		}
		warning := yubikey.TriesWarning(tries, problem != "")
		typed, err := in.ask(ctx, "", message, strings.TrimSpace(problem+" "+warning))
		if err != nil {
			return nil, err
		}
		pin := &verifiedPIN{typed, serial, time.Now()}
		err = in.agent.CheckPIN(ctx, serial, pin.Bytes(), tries)
		if err == nil {
			return pin, nil
		}
		pin.Destroy()
		switch outcome := pivagent.OutcomeOf(err); {
		case outcome == pivagent.FactoryPIN:
			return nil, fmt.Errorf("%w\nor, for a new YubiKey, run plain tsh login once", err)
		case round == maxRounds || (outcome != pivagent.WrongPIN && outcome != pivagent.Invalid):
			return nil, err
		case outcome == pivagent.WrongPIN:
			problem = "Wrong PIN."
		default:
			problem = fmt.Sprintf("This did not count as a PIN attempt: %v.", err)
		}
	}
}

// askForUncachedPIN lets `hwagent login` fill the PIN cache even if tsh did not ask for the PIN.
// The login itself has succeeded, so a failure here is only a warning.
func (in *interaction) askForUncachedPIN(ctx context.Context, login State) {
	if !in.canCheckPIN || !login.Valid {
		return
	}
	status, err := in.agent.Status(ctx)
	if err != nil {
		return
	}
	serial, ok := cardToUnlock(status.Status, login)
	if !ok || !in.hasDialogs(ctx) {
		return
	}
	if err = harden.Process(); err == nil {
		terminal.AllowRepair()
		in.isLoggedIn = true
		in.pin, err = in.askForPIN(ctx, serial)
	}
	if err != nil && !errors.Is(err, errCancelled) && !errors.Is(err, errCannotPrompt) {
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
