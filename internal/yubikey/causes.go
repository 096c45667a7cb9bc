package yubikey

import (
	"cmp"
	"errors"
	"fmt"

	"hwagent/internal/platform/system"
)

// A task is a use of the card, with what a refusal means for it. The meanings are
// those of Yubico's PIV documentation and of ykman.
type task struct {
	name   string
	causes map[status]error // each has the fix on its second line
}

const replug = "\nunplug the YubiKey and plug it in again; if that does not help, see what `ykman piv info` says"

var (
	errNoKey        = errors.New("the slot has no key, or one of another kind\nlog in again: tsh logout" + system.Then + "tsh login")
	errSecureOnly   = errors.New("the card allows this only over a secure channel, as a FIPS key does over NFC\nconnect it by USB")
	errHiddenSerial = errors.New("the card does not tell it, and Teleport needs it\n" +
		"enable the OTP application (ykman config usb --enable OTP), and the setting serial-api-visible (ykpersonalize)")
	errNoAttester = errors.New("the attestation key or certificate in slot f9 is missing or unusable\n" +
		"Yubico's cannot be put back: ask whoever prepared the card to import your organisation's, or use another card")
	errKeyRules = errors.New("the card's rules forbid this key\n" +
		"a FIPS key wants a PIN: use --policy hardware_key_pin or --policy hardware_key_touch_and_pin\n" +
		"it also wants its factory PIN, PUK and management key replaced: ykman piv access change-management-key --generate --protect")

	// "No such command", to one that every card has, is from another application.
	opening      = task{"opening the card", nil}
	identifying  = task{"reading the serial number", map[status]error{statusNoCommand: errHiddenSerial, statusNoObject: errHiddenSerial, statusConditions: errHiddenSerial}}
	reading      = task{"reading the card", map[status]error{statusNoCommand: ErrInterrupted}}
	verifying    = task{"verifying the PIN", map[status]error{statusNoCommand: ErrInterrupted, statusWrongData: errors.New("the card does not take a PIN of this form\ncheck its length: 6 to 8 characters")}}
	signing      = task{"signing", map[status]error{statusNoCommand: ErrInterrupted, statusWrongData: errNoKey, statusNoObject: errNoKey, statusNoReference: errNoKey}}
	attesting    = task{"attesting", map[status]error{statusNoCommand: errors.New("firmware before 4.3 cannot do that\nTeleport needs a newer YubiKey"), statusConditions: errNoAttester, statusNoObject: errNoAttester, statusNoReference: errNoAttester}}
	changingCode = task{"changing the code", map[status]error{statusConditions: ErrWeakCode, statusWrongData: ErrWeakCode, statusNoCommand: ErrNoPUK, statusNoReference: ErrNoPUK}}
	generating   = task{"making the key", map[status]error{statusConditions: errKeyRules, statusWrongData: errKeyRules, statusUnsupported: errKeyRules}}
	marking      = task{"writing the marker", nil}

	commonCauses = map[status]error{
		statusConditions: errSecureOnly, 0x6882: errSecureOnly, 0x6987: errSecureOnly,
		0x6a84: errors.New("the card's storage is full\ndelete a certificate that you do not need: ykman piv certificates delete SLOT"),
		0x6581: errors.New("the card's memory has failed" + replug),
		0x6999: errors.New("the PIV application cannot be selected" + replug),
	}
)

// failed turns an error of piv-go, PC/SC or the card into one of this package's.
// No bare code is left.
func (t task) failed(err error) error {
	err = typed(err)
	s := statusOf(err)
	if s == 0 {
		return err
	}
	return fmt.Errorf("%s (status %04x): %w", t.name, uint16(s), cmp.Or(t.causes[s], commonCauses[s], errors.New("the card refuses, for no reason that Yubico documents"+replug)))
}
