package yubikey

import (
	"errors"
	"fmt"
	"strings"
)

// What a YubiKey leaves the factory with.
const (
	FactoryPIN   = "123456"
	FactoryPUK   = "12345678"
	factoryTries = 3
)

// MaxPIN is the longest PIN or PUK that a card takes, in bytes.
const MaxPIN = 8

// MinPIN is the shortest that a card takes from firmware 4.3.1 on, in bytes.
const MinPIN = 6

// CheckPIN says why pin cannot be the PIN of a card with this firmware. The card
// would count it as a wrong one.
func (f Firmware) CheckPIN(pin []byte) error {
	switch {
	case len(pin) == 0:
		return errors.New("the PIN is empty")
	case len(pin) > MaxPIN:
		return fmt.Errorf("the PIN is too long: it has at most %d characters", MaxPIN)
	case len(pin) < MinPIN && f.since(4, 3, 1):
		return fmt.Errorf("the PIN is too short: it has at least %d characters", MinPIN)
	}
	return nil
}

// TriesWarning is what a person should know before typing the PIN, or "".
func TriesWarning(tries int, afterWrongPIN bool) string {
	switch {
	case tries == 1:
		return "LAST TRY: one more wrong PIN blocks the YubiKey."
	case tries < factoryTries || afterWrongPIN:
		return fmt.Sprintf("%d tries left.", tries)
	}
	return ""
}

// PINPrompt is the prompt for a command that reads the PIN itself.
func PINPrompt(serial uint32, tries int) string {
	return strings.TrimLeft(fmt.Sprintf("%s\nPIN of YubiKey %d: ", TriesWarning(tries, false), serial), "\n")
}
