package setup

import (
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"hwagent/internal/yubikey"
)

// withManagementKey opens the card and calls fn with the management key. A wrong management key blocks
// nothing, so the factory key is tried before the user is asked.
func (r runner) withManagementKey(fn func(y *yubikey.YubiKey, managementKey []byte) error) error {
	key := yubikey.FactoryManagementKey()
	attempt := func(y *yubikey.YubiKey) error {
		if y.ManagementTouch() {
			r.ui.Say("Touch your YubiKey each time it blinks.")
		}
		return fn(y, key)
	}
	if err := r.use(attempt); !errors.Is(err, yubikey.ErrManagementKey) {
		return err
	}
	typed, err := r.ui.Secret("Management key in hex (leave it empty if the PIN protects it): ")
	if err != nil {
		return err
	}
	defer typed.Destroy()
	if typed.Size() == 0 {
		key, err = r.storedManagementKey()
	} else {
		key, err = parseManagementKey(typed.String())
	}
	if err != nil {
		return err
	}
	defer clear(key)
	return r.use(attempt)
}

// parseManagementKey decodes a key in hex, ignoring spaces and colons.
func parseManagementKey(s string) ([]byte, error) {
	key, err := hex.DecodeString(strings.NewReplacer(" ", "", ":", "").Replace(s))
	if err != nil {
		return nil, errors.New("a management key has 32, 48 or 64 hexadecimal digits")
	}
	return key, nil
}

// storedManagementKey prompts for the PIN, and reads the PIN-protected management key from the card. It
// prompts again after a wrong PIN, unless only one try is left. To spend that, the user must run setup again.
func (r runner) storedManagementKey() (key []byte, err error) {
	tries, err := r.card.Tries(r.ctx)
	if err != nil {
		return nil, err
	}
	for {
		pin, err := r.card.AskPIN(r.ui, tries)
		if err != nil {
			return nil, err
		}
		err = r.use(func(y *yubikey.YubiKey) (err error) {
			if err := checkNotLastTry(y, tries); err != nil {
				return err
			}
			key, err = y.StoredManagementKey(pin.String())
			return err
		})
		pin.Destroy()
		wrong, ok := errors.AsType[*yubikey.WrongPINError](err)
		if !ok || wrong.Tries <= 1 {
			return key, err
		}
		r.ui.Say(err.Error())
		tries = wrong.Tries
	}
}

// checkNotLastTry fails if only one PIN try is left, but the user was told that there were more.
func checkNotLastTry(y *yubikey.YubiKey, triesShown int) error {
	tries, err := y.Tries()
	if err == nil && tries == 1 && triesShown > 1 {
		return errors.New("the PIN was not sent: the number of tries dropped during the prompt, and only one is left\n" +
			"run setup again")
	}
	return err
}

// replaceFactoryPINAndPUK makes the user replace the PIN and the PUK if they still have their factory values.
func (r runner) replaceFactoryPINAndPUK() error {
	tries, err := r.card.Tries(r.ctx)
	if err != nil {
		return err
	}
	// If the user wrongly confirms that the PIN is the factory one, that spends the last try.
	if tries == 1 && !r.card.Firmware.HasMetadata() {
		r.ui.Say(yubikey.TriesWarning(tries, false))
	}
	pin, puk, err := r.detectFactoryCodes()
	if err == nil && pin {
		err = r.replaceCode("PIN", yubikey.FactoryPIN, func(y *yubikey.YubiKey, code string) error {
			if err := checkNotLastTry(y, tries); err != nil {
				return err
			}
			return y.ReplaceFactoryPIN(code)
		})
	}
	if err == nil && puk {
		err = r.replaceCode("PUK", yubikey.FactoryPUK, (*yubikey.YubiKey).ReplaceFactoryPUK)
	}
	return err
}

// detectFactoryCodes reports whether the PIN and the PUK have their factory values. If the firmware cannot
// tell, it asks the user, because a wrong guess would cost a try.
func (r runner) detectFactoryCodes() (pin, puk bool, err error) {
	if r.card.Firmware.HasMetadata() {
		err = r.card.Use(r.ctx, func(y *yubikey.YubiKey) (err error) {
			pin, puk, err = y.FactoryCodes()
			return err
		})
		return pin, puk, err
	}
	pin, err = r.ui.Confirm("Is the PIN still the factory default, " + yubikey.FactoryPIN + "?")
	if err != nil {
		return pin, false, err
	}
	puk, err = r.ui.Confirm("Is the PUK still the factory default, " + yubikey.FactoryPUK + "?")
	return pin, puk, err
}

// replaceCode prompts for a new PIN or PUK, as name says, and sets it with change. The user has three
// attempts.
func (r runner) replaceCode(name, factory string, change func(*yubikey.YubiKey, string) error) error {
	r.ui.Say("The " + name + " is still the factory default, and must be replaced. Write down the new one.")
	for range 3 {
		code, problem, err := r.promptNewCode(name, factory)
		if err != nil {
			return err
		}
		if problem != "" {
			r.ui.Say(problem)
			continue
		}
		err = r.use(func(y *yubikey.YubiKey) error { return change(y, code) })
		if wrong, ok := errors.AsType[*yubikey.WrongPINError](err); ok {
			return fmt.Errorf("the %s is not the factory default (tries left: %d)\n"+
				"run setup again, and answer no when it asks about the factory default",
				name, wrong.Tries)
		}
		switch {
		case errors.Is(err, yubikey.ErrWeakCode):
			r.ui.Say(err.Error())
			continue
		case errors.Is(err, yubikey.ErrNoPUK) && name == "PUK":
			return nil
		case err == nil:
			r.ui.Say("The " + name + " was changed.")
		}
		return err
	}
	return fmt.Errorf("the %s was not changed", name)
}

// promptNewCode prompts twice for a new PIN or PUK. If the input is not acceptable, problem says why. The code
// is returned as a string, which cannot be wiped, because piv-go needs one. This process exits soon
// afterwards.
func (r runner) promptNewCode(name, factory string) (code, problem string, err error) {
	first, err := r.ui.Secret("New " + name + " (6 to 8 characters): ")
	if err != nil {
		return "", "", err
	}
	defer first.Destroy()
	if first.Size() < yubikey.MinPIN || first.Size() > yubikey.MaxPIN {
		return "", "A " + name + " has 6 to 8 characters.", nil
	}
	if first.String() == factory {
		return "", "That is the factory " + name + ".", nil
	}
	second, err := r.ui.Secret("New " + name + " again: ")
	if err != nil {
		return "", "", err
	}
	defer second.Destroy()
	if !first.EqualTo(second.Bytes()) {
		return "", "The two do not match.", nil
	}
	return strings.Clone(first.String()), "", nil
}
