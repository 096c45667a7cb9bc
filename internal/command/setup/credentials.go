package setup

import (
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"hwagent/internal/yubikey"
)

// manage runs job with the management key. That key has no try counter, so the
// factory's is tried before the person is asked.
func (r run) manage(job func(y *yubikey.YubiKey, managementKey []byte) error) error {
	key := yubikey.FactoryManagementKey()
	attempt := func(y *yubikey.YubiKey) error {
		if y.ManagementTouch() {
			r.person.Say("Touch your YubiKey each time it blinks.")
		}
		return job(y, key)
	}
	if err := r.use(attempt); !errors.Is(err, yubikey.ErrManagementKey) {
		return err
	}
	typed, err := r.person.Secret("Management key in hex (leave it empty if the PIN protects it): ")
	if err != nil {
		return err
	}
	defer typed.Destroy()
	if typed.Size() == 0 {
		key, err = r.storedManagementKey()
	} else if key, err = hex.DecodeString(strings.NewReplacer(" ", "", ":", "").Replace(typed.String())); err != nil {
		err = errors.New("a management key has 32, 48 or 64 hexadecimal digits")
	}
	if err != nil {
		return err
	}
	defer clear(key)
	return r.use(attempt)
}

// storedManagementKey asks again after a wrong PIN, but leaves the last try to a new run.
func (r run) storedManagementKey() (key []byte, err error) {
	tries, err := r.card.Tries(r.ctx)
	if err != nil {
		return nil, err
	}
	for {
		pin, err := r.card.AskPIN(r.person, tries)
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
		r.person.Say(err.Error())
		tries = wrong.Tries
	}
}

// checkNotLastTry refuses if the next try is the last, and the person was shown more.
func checkNotLastTry(y *yubikey.YubiKey, triesShown int) error {
	tries, err := y.Tries()
	if err == nil && tries == 1 && triesShown > 1 {
		return errors.New("the PIN was not sent: the card has lost tries meanwhile, and has only one left\n" +
			"run setup again")
	}
	return err
}

func (r run) replaceFactoryCodes() error {
	tries, err := r.card.Tries(r.ctx)
	if err != nil {
		return err
	}
	if tries == 1 && !r.card.Firmware.HasMetadata() { // a wrong yes to the next question costs it
		r.person.Say(yubikey.TriesWarning(tries, false))
	}
	pin, puk, err := r.factoryCodes()
	if err == nil && pin {
		err = r.replace("PIN", yubikey.FactoryPIN, func(y *yubikey.YubiKey, code string) error {
			if err := checkNotLastTry(y, tries); err != nil {
				return err
			}
			return y.ReplaceFactoryPIN(code)
		})
	}
	if err == nil && puk {
		err = r.replace("PUK", yubikey.FactoryPUK, (*yubikey.YubiKey).ReplaceFactoryPUK)
	}
	return err
}

// factoryCodes asks the person where the card cannot tell: a guess would cost a try.
func (r run) factoryCodes() (pin, puk bool, err error) {
	if r.card.Firmware.HasMetadata() {
		err = r.card.Use(r.ctx, func(y *yubikey.YubiKey) (err error) {
			pin, puk, err = y.FactoryCodes()
			return err
		})
	} else if pin, err = r.person.Confirm("Is the PIN still the factory's, " + yubikey.FactoryPIN + "?"); err == nil {
		puk, err = r.person.Confirm("Is the PUK still the factory's, " + yubikey.FactoryPUK + "?")
	}
	return pin, puk, err
}

func (r run) replace(name, factory string, change func(*yubikey.YubiKey, string) error) error {
	r.person.Say("The " + name + " is still the factory's, and must be replaced. Note the new one down.")
	for range 3 {
		code, problem, err := r.newCode(name, factory)
		if err != nil {
			return err
		}
		if problem != "" {
			r.person.Say(problem)
			continue
		}
		err = r.use(func(y *yubikey.YubiKey) error { return change(y, code) })
		if wrong, ok := errors.AsType[*yubikey.WrongPINError](err); ok {
			return fmt.Errorf("the %s is not the factory's (tries left: %d)\nrun setup again, and say so", name, wrong.Tries)
		}
		switch {
		case errors.Is(err, yubikey.ErrWeakCode):
			r.person.Say(err.Error())
			continue
		case errors.Is(err, yubikey.ErrNoPUK) && name == "PUK":
			return nil
		case err == nil:
			r.person.Say("The " + name + " is changed.")
		}
		return err
	}
	return fmt.Errorf("the %s was not changed", name)
}

// newCode returns a Go string, as piv-go wants one. This process is about to end.
func (r run) newCode(name, factory string) (code, problem string, err error) {
	first, err := r.person.Secret("New " + name + " (6 to 8 characters): ")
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
	second, err := r.person.Secret("New " + name + " again: ")
	if err != nil {
		return "", "", err
	}
	defer second.Destroy()
	if !first.EqualTo(second.Bytes()) {
		return "", "The two do not match.", nil
	}
	return strings.Clone(first.String()), "", nil
}
