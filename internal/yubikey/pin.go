package yubikey

import (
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
