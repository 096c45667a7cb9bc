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

// Advice that several errors give.
const (
	replug = "\nunplug the YubiKey and plug it in again; if that does not help, see what `ykman piv info` says"

	replaceManagementKey = "ykman piv access change-management-key --generate --protect"
)

// What a refusal can mean.
var (
	errNoKey = errors.New("the slot has no key, or one of another kind\n" +
		"log in again: tsh logout" + system.Then + "tsh login")
	errSecureOnly = errors.New("the card allows this only over a secure channel, as a FIPS key does over NFC\n" +
		"connect it by USB")
	errHiddenSerial = errors.New("the card does not tell it, and Teleport needs it\n" +
		"enable the OTP application (ykman config usb --enable OTP), and the setting serial-api-visible (ykpersonalize)")
	errNoAttester = errors.New("the attestation key or certificate in slot f9 is missing or unusable\n" +
		"Yubico's cannot be put back: ask whoever prepared the card to import your organisation's, or use another card")
	errKeyRules = errors.New("the card's rules forbid this key\n" +
		"a FIPS key wants a PIN: use --policy hardware_key_pin or --policy hardware_key_touch_and_pin\n" +
		"it also wants its factory PIN, PUK and management key replaced: " + replaceManagementKey)
	errPINForm = errors.New("the card does not take a PIN of this form\n" +
		"check its length: 6 to 8 characters")
	errCannotAttest = errors.New("firmware before 4.3 cannot do that\n" +
		"Teleport needs a newer YubiKey")
	errStorageFull = errors.New("the card's storage is full\n" +
		"delete a certificate that you do not need: ykman piv certificates delete SLOT")
	errMemoryFailed = errors.New("the card's memory has failed" + replug)
	errCannotSelect = errors.New("the PIV application cannot be selected" + replug)
	errUndocumented = errors.New("the card refuses, for no reason that Yubico documents" + replug)
)

// The tasks. "No such command", to one that every card has, comes from another
// application, so it counts as an interruption.
var (
	opening     = task{"opening the card", nil}
	identifying = task{"reading the serial number", map[status]error{
		statusNoCommand:  errHiddenSerial,
		statusNoObject:   errHiddenSerial,
		statusConditions: errHiddenSerial,
	}}
	reading = task{"reading the card", map[status]error{
		statusNoCommand: ErrInterrupted,
	}}
	verifying = task{"verifying the PIN", map[status]error{
		statusNoCommand: ErrInterrupted,
		statusWrongData: errPINForm,
	}}
	signing = task{"signing", map[status]error{
		statusNoCommand:   ErrInterrupted,
		statusWrongData:   errNoKey,
		statusNoObject:    errNoKey,
		statusNoReference: errNoKey,
	}}
	attesting = task{"attesting", map[status]error{
		statusNoCommand:   errCannotAttest,
		statusConditions:  errNoAttester,
		statusNoObject:    errNoAttester,
		statusNoReference: errNoAttester,
	}}
	changingCode = task{"changing the code", map[status]error{
		statusConditions:  ErrWeakCode,
		statusWrongData:   ErrWeakCode,
		statusNoCommand:   ErrNoPUK,
		statusNoReference: ErrNoPUK,
	}}
	generating = task{"making the key", map[status]error{
		statusConditions:  errKeyRules,
		statusWrongData:   errKeyRules,
		statusUnsupported: errKeyRules,
	}}
	marking = task{"writing the marker", nil}
)

// commonCauses apply where a task has no cause of its own.
var commonCauses = map[status]error{
	statusConditions:        errSecureOnly,
	statusNoSecureMessaging: errSecureOnly,
	statusNoSecureObjects:   errSecureOnly,
	statusStorageFull:       errStorageFull,
	statusMemoryFailed:      errMemoryFailed,
	statusCannotSelect:      errCannotSelect,
}

// failed turns an error of piv-go, PC/SC or the card into one of this package's.
// No bare code is left.
func (t task) failed(err error) error {
	err = translate(err)
	s := statusOf(err)
	if s == 0 {
		return err
	}
	cause := cmp.Or(t.causes[s], commonCauses[s], errUndocumented)
	return fmt.Errorf("%s (status %04x): %w", t.name, uint16(s), cause)
}
