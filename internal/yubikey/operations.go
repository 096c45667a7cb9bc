package yubikey

import (
	"cmp"
	"errors"
	"fmt"

	"hwagent/internal/platform/system"
)

// An operation is something that is done with the card, together with what each status word means
// for it. The meanings come from Yubico's PIV documentation and from ykman.
type operation struct {
	name   string
	causes map[status]error // Each error has the fix on its second line.
}

// Advice that several errors give.
const (
	replugAdvice = "\nunplug the YubiKey and plug it in again; if that does not help, see what `ykman piv info` says"

	replaceManagementKey = "ykman piv access change-management-key --generate --protect"
)

// The causes that a status word can stand for.
var (
	errNoKey = errors.New("the slot has no key, or a key of another type\n" +
		"log in again: tsh logout" + system.Then + "tsh login")
	errSecureOnly = errors.New("the card allows this only over a secure channel, as a FIPS key does over NFC\n" +
		"connect it by USB")
	errHiddenSerial = errors.New("the card hides its serial number, which Teleport needs\n" +
		"enable the OTP application (ykman config usb --enable OTP), and the setting serial-api-visible (ykpersonalize)")
	errNoAttestationKey = errors.New("the attestation key or certificate in slot f9 is missing or unusable\n" +
		"Yubico's original cannot be restored: " +
		"ask whoever prepared the card to import your organisation's, or use another card")
	errKeyRules = errors.New("the card's rules forbid this key\n" +
		"a FIPS key requires a PIN: use --policy hardware_key_pin or --policy hardware_key_touch_and_pin\n" +
		"you must also replace its factory PIN, PUK and management key: " + replaceManagementKey)
	errPINFormat = errors.New("the card does not accept a PIN in this format\n" +
		"check its length: 6 to 8 characters")
	errCannotAttest = errors.New("firmware before 4.3 does not support attestation\n" +
		"Teleport needs a newer YubiKey")
	errStorageFull = errors.New("the card's storage is full\n" +
		"delete a certificate that you do not need: ykman piv certificates delete SLOT")
	errMemoryFailed = errors.New("the card's memory has failed" + replugAdvice)
	errCannotSelect = errors.New("the PIV application cannot be selected" + replugAdvice)
	errUndocumented = errors.New("the card refused with a status that Yubico does not document" + replugAdvice)
)

// The operations. If the response to a command that every card supports is "no such command",
// another application is selected, so it counts as an interruption.
var (
	opOpen       = operation{"opening the card", nil}
	opReadSerial = operation{"reading the serial number", map[status]error{
		statusNoCommand:  errHiddenSerial,
		statusNoObject:   errHiddenSerial,
		statusConditions: errHiddenSerial,
	}}
	opRead = operation{"reading the card", map[status]error{
		statusNoCommand: ErrInterrupted,
	}}
	opVerify = operation{"verifying the PIN", map[status]error{
		statusNoCommand: ErrInterrupted,
		statusWrongData: errPINFormat,
	}}
	opSign = operation{"signing", map[status]error{
		statusNoCommand:   ErrInterrupted,
		statusWrongData:   errNoKey,
		statusNoObject:    errNoKey,
		statusNoReference: errNoKey,
	}}
	opAttest = operation{"attesting", map[status]error{
		statusNoCommand:   errCannotAttest,
		statusConditions:  errNoAttestationKey,
		statusNoObject:    errNoAttestationKey,
		statusNoReference: errNoAttestationKey,
	}}
	opChangeCode = operation{"changing the PIN or PUK", map[status]error{
		statusConditions:  ErrWeakCode,
		statusWrongData:   ErrWeakCode,
		statusNoCommand:   ErrNoPUK,
		statusNoReference: ErrNoPUK,
	}}
	opGenerate = operation{"generating the key", map[status]error{
		statusConditions:  errKeyRules,
		statusWrongData:   errKeyRules,
		statusUnsupported: errKeyRules,
	}}
	opMark = operation{"writing the marker", nil}
)

// commonCauses apply where an operation has no cause of its own for a status word.
var commonCauses = map[status]error{
	statusConditions:        errSecureOnly,
	statusNoSecureMessaging: errSecureOnly,
	statusNoSecureObjects:   errSecureOnly,
	statusStorageFull:       errStorageFull,
	statusMemoryFailed:      errMemoryFailed,
	statusCannotSelect:      errCannotSelect,
}

// wrapError converts an error from piv-go, PC/SC or the card into one of this package's errors. The
// result is never just a numeric code.
func (op operation) wrapError(err error) error {
	err = translateError(err)
	s := statusOf(err)
	if s == 0 {
		return err
	}
	cause := cmp.Or(op.causes[s], commonCauses[s], errUndocumented)
	return fmt.Errorf("%s (status %04x): %w", op.name, uint16(s), cause)
}
