package yubikey

import (
	"errors"

	"github.com/awnumar/memguard"
)

// Verify sends pin to the card, which spends a try. The command is built in locked memory, because
// piv-go's VerifyPIN leaves plaintext copies on the heap.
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
	copy(buf.Bytes(), header)
	padded := buf.Bytes()[len(header):]
	for i := range padded {
		padded[i] = 0xff
		if i < len(pin) {
			padded[i] = pin[i]
		}
	}
	_, err := transmit(y.handle, buf.Bytes())
	return opVerify.wrapError(err)
}

// Tries returns how many wrong PINs it takes to block the card. It spends none,
// but before firmware 5.3 it may log the card out, and counts no higher than 15.
func (y *YubiKey) Tries() (int, error) {
	if y.Firmware().HasMetadata() {
		metadata, err := sendCommand(y.handle, insGetMetadata, 0, refPIN, nil)
		if err != nil {
			return 0, opRead.wrapError(err)
		}
		if counters := findTLV(metadata, 0x06); len(counters) == 2 {
			return int(counters[1]), nil
		}
		return 0, errMalformed
	}
	tries, verified, err := y.queryPIN()
	if verified { // An unlocked card does not report its tries.
		err = y.Logout()
		if err == nil {
			tries, _, err = y.queryPIN()
		}
	}
	return tries, err
}

// Verified reports whether the card says that it is unlocked. Before firmware 5, an unlocked card
// may say that it is locked. On firmware 5.3.1, the query itself locks the card.
func (y *YubiKey) Verified() (bool, error) {
	_, verified, err := y.queryPIN()
	return verified, err
}

// queryPIN sends a VERIFY without a PIN, which costs no try.
func (y *YubiKey) queryPIN() (tries int, verified bool, err error) {
	_, err = sendCommand(y.handle, insVerify, 0, refPIN, nil)
	if wrong, ok := errors.AsType[*WrongPINError](translateError(err)); ok {
		return wrong.Tries, false, nil
	}
	return 0, err == nil, opVerify.wrapError(err)
}

// Logout clears the verified PIN. Before firmware 5.4.3, a card may refuse or ignore the command,
// so Logout checks the result and falls back to other methods. A reset is the last of these,
// because the user may have to touch the card again afterwards.
func (y *YubiKey) Logout() error {
	checkable, err := y.canCheckLogout()
	if err != nil {
		return err
	}
	_, err = sendCommand(y.handle, insVerify, 0xff, refPIN, nil)
	if noResponse := err != nil && statusOf(err) == 0; noResponse {
		return opVerify.wrapError(err)
	}
	if err == nil && y.Firmware().atLeast(5, 4, 3) {
		return nil
	}
	if !checkable {
		return y.Restart()
	}
	for _, fallback := range []func() error{y.reselectPIV, y.Restart} {
		if verified, err := y.Verified(); err != nil || !verified {
			return err
		}
		if err := fallback(); err != nil {
			return err
		}
	}
	return nil
}

// canCheckLogout reports whether the card can be believed when it says that it is locked. Some
// cards with firmware 4 always say so. Such a card is believed only if it now says that it is
// unlocked.
func (y *YubiKey) canCheckLogout() (bool, error) {
	if y.Firmware().atLeast(5, 0, 0) {
		return true, nil
	}
	return y.Verified()
}

// reselectPIV selects another application and then PIV again, to clear the verified PIN.
func (y *YubiKey) reselectPIV() error {
	if y.Firmware().atLeast(4, 0, 0) { // A NEO cannot switch back from the management application.
		_ = selectApplet(y.handle, appletManagement)
	}
	return opOpen.wrapError(selectApplet(y.handle, appletPIV))
}

// Restart resets the card through PC/SC, which clears the verified PIN and
// management key. It is not piv-go's Reset, which erases the keys.
func (y *YubiKey) Restart() error {
	if err := y.handle.Reset(y.mode); err != nil {
		return opOpen.wrapError(err)
	}
	return opOpen.wrapError(selectApplet(y.handle, appletPIV))
}
