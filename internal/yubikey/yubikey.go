// Package yubikey sends commands to a card, and hides the differences between firmware
// versions. No other package in the product talks to a card or uses piv-go.
//
// The files are:
//
//   - watch.go, connect.go, yubikey.go: finding a card, connecting to it and identifying it
//   - verify.go, pin.go: verifying the PIN and logging out
//   - key.go, slots.go, attest.go: reading keys and certificates
//   - sign.go: signing
//   - admin.go: everything that writes to a card
//   - apdu.go, pivgo.go: raw commands, and running piv-go on this package's connection
//   - errors.go, operations.go: converting PC/SC codes and status words into errors
package yubikey

import (
	"encoding/binary"

	"github.com/go-piv/piv-go/v2/piv"
)

// A YubiKey is a connection to a card. It is not safe for concurrent use.
type YubiKey struct {
	*connection
	piv           *piv.YubiKey // uses the same handle
	serial        uint32
	serialAssumed bool // true if serial is that of the last card seen, and was not read on this connection
}

// Open connects to the PIV application of the card in a reader. The serial and
// firmware are those of the card that was last seen there, or zero.
func Open(reader string, serial uint32, firmware Firmware) (*YubiKey, error) {
	if err := CheckLibrary(); err != nil {
		return nil, err
	}
	c, err := connect(reader)
	if err != nil {
		return nil, err
	}
	y := &YubiKey{connection: c}
	if err := y.selectAndIdentify(serial, firmware); err != nil {
		y.Close()
		return nil, err
	}
	return y, nil
}

// selectAndIdentify makes sure that PIV is selected, and finds the card's serial and firmware.
func (y *YubiKey) selectAndIdentify(lastSerial uint32, lastFirmware Firmware) error {
	// Some cards lock when PIV is selected again, so it is selected only if necessary.
	if lastSerial != 0 && y.isSameCard(lastSerial, lastFirmware) {
		y.assumeIdentity(lastSerial, lastFirmware)
		return nil
	}
	err := selectApplet(y.handle, appletPIV)
	if statusOf(err) != 0 {
		return ErrNoPIV
	}
	if err != nil {
		return opOpen.wrapError(err)
	}
	if lastSerial != 0 && y.isSameCard(lastSerial, lastFirmware) {
		y.assumeIdentity(lastSerial, lastFirmware)
		return nil
	}

	firmware, err := y.readFirmware()
	if err != nil {
		return err
	}
	y.piv = newPIV(y.handle, firmware)
	y.serial, err = y.piv.Serial()
	return opReadSerial.wrapError(err)
}

// isSameCard reports whether PIV is selected and the card is the one that was last seen. It uses a
// read-only command that the card's other applications refuse.
func (y *YubiKey) isSameCard(serial uint32, firmware Firmware) bool {
	if !firmware.hasGetSerial() {
		current, err := y.readFirmware()
		return err == nil && current == firmware
	}
	current, err := sendCommand(y.handle, insGetSerial, 0, 0, nil)
	return err == nil && len(current) == 4 && binary.BigEndian.Uint32(current) == serial
}

// assumeIdentity uses the last card's serial and firmware instead of reading them. Before firmware
// 5, only the OTP application reports the serial, and selecting it logs the card out. On those
// cards the serial is therefore not read until a PIN is about to be sent.
func (y *YubiKey) assumeIdentity(serial uint32, firmware Firmware) {
	y.piv = newPIV(y.handle, firmware)
	y.serial = serial
	y.serialAssumed = !firmware.hasGetSerial()
}

func (y *YubiKey) readFirmware() (Firmware, error) {
	version, err := sendCommand(y.handle, insGetVersion, 0, 0, nil)
	if err != nil {
		return Firmware{}, opRead.wrapError(err)
	}
	if len(version) != 3 {
		return Firmware{}, errMalformed
	}
	return Firmware{int(version[0]), int(version[1]), int(version[2])}, nil
}

// Identify makes sure that the card is the one that Serial names.
func (y *YubiKey) Identify() error {
	if !y.serialAssumed {
		return nil
	}
	serial, err := y.piv.Serial()
	if err != nil {
		return opReadSerial.wrapError(err)
	}
	if serial != y.serial {
		return ErrRemoved
	}
	y.serialAssumed = false
	return nil
}

// Serial returns the serial number.
func (y *YubiKey) Serial() uint32 { return y.serial }

// Firmware returns the version, as read when the card was opened.
func (y *YubiKey) Firmware() Firmware {
	v := y.piv.Version()
	return Firmware{v.Major, v.Minor, v.Patch}
}
