// Package yubikey talks to one card: its commands, the differences between
// firmware versions, and piv-go. Nothing else in the product does.
package yubikey

import (
	"encoding/binary"

	"github.com/go-piv/piv-go/v2/piv"
)

// A YubiKey is a connection to a card, for one goroutine at a time.
type YubiKey struct {
	*connection
	piv           *piv.YubiKey // on the same handle
	serial        uint32
	serialAssumed bool // it is the last card's, and was not read on this connection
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
	if err := y.start(serial, firmware); err != nil {
		y.Close()
		return nil, err
	}
	return y, nil
}

func (y *YubiKey) start(lastSerial uint32, lastFirmware Firmware) error {
	// Some cards lock when PIV is selected again, so that is done only if need be.
	if lastSerial != 0 && y.isAsLastTime(lastSerial, lastFirmware) {
		y.takeAs(lastSerial, lastFirmware)
		return nil
	}
	err := selectApplet(y.handle, appletPIV)
	if statusOf(err) != 0 {
		return ErrNoPIV
	}
	if err != nil {
		return opening.failed(err)
	}
	if lastSerial != 0 && y.isAsLastTime(lastSerial, lastFirmware) {
		y.takeAs(lastSerial, lastFirmware)
		return nil
	}

	firmware, err := y.readFirmware()
	if err != nil {
		return err
	}
	y.piv = pivOn(y.handle, firmware)
	y.serial, err = y.piv.Serial()
	return identifying.failed(err)
}

// isAsLastTime reports whether PIV is selected, on the card that was last seen. It asks
// with a command that only reads, and that the card's other applications refuse.
func (y *YubiKey) isAsLastTime(serial uint32, firmware Firmware) bool {
	if !firmware.tellsSerial() {
		now, err := y.readFirmware()
		return err == nil && now == firmware
	}
	now, err := command(y.handle, insGetSerial, 0, 0, nil)
	return err == nil && len(now) == 4 && binary.BigEndian.Uint32(now) == serial
}

// takeAs spares reading what is known of the card. Before firmware 5 only the OTP
// application tells the serial, and selecting that logs the card out. So there the
// serial is not read until a PIN is to be sent.
func (y *YubiKey) takeAs(serial uint32, firmware Firmware) {
	y.piv = pivOn(y.handle, firmware)
	y.serial = serial
	y.serialAssumed = !firmware.tellsSerial()
}

func (y *YubiKey) readFirmware() (Firmware, error) {
	version, err := command(y.handle, insGetVersion, 0, 0, nil)
	if err != nil {
		return Firmware{}, reading.failed(err)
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
		return identifying.failed(err)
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
