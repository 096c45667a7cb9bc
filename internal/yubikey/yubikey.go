// Package yubikey talks to one card: its commands, the differences between
// firmware versions, and piv-go. Nothing else in the product does.
package yubikey

import (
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
	if err := selectApplet(y.handle, appletPIV); statusOf(err) != 0 {
		return ErrNoPIV
	} else if err != nil {
		return opening.failed(err)
	}
	if lastSerial != 0 { // the same card has the same firmware
		y.piv, y.serial, y.serialAssumed = pivOn(y.handle, lastFirmware), lastSerial, true
		// Before firmware 5 only the OTP application tells the serial, and selecting
		// that logs the card out. So it waits until a PIN is to be sent.
		if lastFirmware[0] < 5 || y.Identify() == nil {
			return nil
		}
	}
	version, err := command(y.handle, insGetVersion, 0, 0, nil)
	if err != nil {
		return reading.failed(err)
	}
	if len(version) != 3 {
		return errMalformed
	}
	y.piv, y.serialAssumed = pivOn(y.handle, Firmware{int(version[0]), int(version[1]), int(version[2])}), false
	y.serial, err = y.piv.Serial()
	return identifying.failed(err)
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
