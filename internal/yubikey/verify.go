package yubikey

import (
	"errors"

	"github.com/awnumar/memguard"
)

// Verify spends a try on pin. The command is built in locked memory, because
// piv-go's VerifyPIN leaves clear copies on the heap.
func (y *YubiKey) Verify(pin []byte) error {
	if err := y.Firmware().CheckPIN(pin); err != nil {
		return err
	}
	if err := y.Identify(); err != nil {
		return err
	}
	header := []byte{0, insVerify, 0, refPIN, MaxPIN}
	buf := memguard.NewBuffer(len(header) + MaxPIN)
	defer buf.Destroy()
	padded := buf.Bytes()[copy(buf.Bytes(), header):]
	for i := range padded {
		padded[i] = 0xff
		if i < len(pin) {
			padded[i] = pin[i]
		}
	}
	_, err := exchange(y.handle, buf.Bytes())
	return verifying.failed(err)
}

// Tries returns how many wrong PINs it takes to block the card. It spends none,
// but before firmware 5.3 it may log the card out, and counts no higher than 15.
func (y *YubiKey) Tries() (int, error) {
	if y.Firmware().HasMetadata() {
		metadata, err := command(y.handle, insGetMetadata, 0, refPIN, nil)
		if err != nil {
			return 0, reading.failed(err)
		}
		if counters := field(metadata, 0x06); len(counters) == 2 {
			return int(counters[1]), nil
		}
		return 0, errMalformed
	}
	tries, verified, err := y.askPIN()
	if verified { // an unlocked card does not tell
		if err = y.Logout(); err == nil {
			tries, _, err = y.askPIN()
		}
	}
	return tries, err
}

// Verified reports whether the card says that it is unlocked. Before firmware 5, a no
// may be false. On firmware 5.3.1, asking locks the card.
func (y *YubiKey) Verified() (bool, error) {
	_, verified, err := y.askPIN()
	return verified, err
}

// askPIN is a VERIFY without a PIN, which costs no try.
func (y *YubiKey) askPIN() (tries int, verified bool, err error) {
	_, err = command(y.handle, insVerify, 0, refPIN, nil)
	if wrong, ok := errors.AsType[*WrongPINError](translate(err)); ok {
		return wrong.Tries, false, nil
	}
	return 0, err == nil, verifying.failed(err)
}

// Logout clears the verified PIN. Before firmware 5.4.3 a card may refuse or ignore
// the command, so each way is checked. A reset comes last, as it may cost a touch.
func (y *YubiKey) Logout() error {
	checkable, err := y.canCheckLogout()
	if err != nil {
		return err
	}
	_, err = command(y.handle, insVerify, 0xff, refPIN, nil)
	if noAnswer := err != nil && statusOf(err) == 0; noAnswer {
		return verifying.failed(err)
	}
	if err == nil && y.Firmware().since(5, 4, 3) {
		return nil
	}
	if !checkable {
		return y.Restart()
	}
	for _, nextWay := range []func() error{y.visitAnotherApplet, y.Restart} {
		if verified, err := y.Verified(); err != nil || !verified {
			return err
		}
		if err := nextWay(); err != nil {
			return err
		}
	}
	return nil
}

// canCheckLogout reports whether the card can be believed when it says that it is locked.
// Some of firmware 4 always say so, so such a card must first admit to being unlocked.
func (y *YubiKey) canCheckLogout() (bool, error) {
	if y.Firmware().since(5, 0, 0) {
		return true, nil
	}
	return y.Verified()
}

func (y *YubiKey) visitAnotherApplet() error {
	if y.Firmware().since(4, 0, 0) { // a NEO does not come back from this one
		_ = selectApplet(y.handle, appletManagement)
	}
	return opening.failed(selectApplet(y.handle, appletPIV))
}

// Restart resets the card through PC/SC, which clears the verified PIN and
// management key. It is not piv-go's Reset, which erases the keys.
func (y *YubiKey) Restart() error {
	if err := y.handle.Reset(y.mode); err != nil {
		return opening.failed(err)
	}
	return opening.failed(selectApplet(y.handle, appletPIV))
}
