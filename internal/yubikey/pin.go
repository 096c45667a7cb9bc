package yubikey

import (
	"errors"
	"fmt"
	"strings"
)

// The factory settings of a YubiKey.
const (
	FactoryPIN   = "123456"
	FactoryPUK   = "12345678"
	factoryTries = 3
)

// MaxPIN is the longest PIN or PUK that a card takes, in bytes.
const MaxPIN = 8

// MinPIN is the shortest PIN that a card takes from firmware 4.3.1 on, in bytes.
const MinPIN = 6

// CheckPIN returns an error if pin cannot be the PIN of a card with this firmware. The card would
// count such input as a wrong PIN.
func (f Firmware) CheckPIN(pin []byte) error {
	switch {
	case len(pin) == 0:
		return errors.New("the PIN is empty")
	case len(pin) > MaxPIN:
		return fmt.Errorf("the PIN is too long: it must have at most %d characters", MaxPIN)
	case len(pin) < MinPIN && f.atLeast(4, 3, 1):
		return fmt.Errorf("the PIN is too short: it must have at least %d characters", MinPIN)
	}
	return nil
}

// TriesWarning returns the warning about remaining tries to show before the user types the PIN, or
// "".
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
	prompt := fmt.Sprintf("%s\nPIN of YubiKey %d: ", TriesWarning(tries, false), serial)
	return strings.TrimLeft(prompt, "\n")
}
