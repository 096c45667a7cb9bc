// Package yubikey talks to one card: its commands, the differences between
// firmware versions, and piv-go. Nothing else in the product does.
package yubikey

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/awnumar/memguard"
	"github.com/go-piv/piv-go/v2/piv"

	"hwagent/internal/yubikey/pcsc"
)

// A YubiKey is a connection to a card, for one goroutine at a time.
type YubiKey struct {
	service pcsc.Context
	handle  pcsc.Handle
	piv     *piv.YubiKey // on the same handle
	serial  uint32
}

// connectWait is for a program that shares the card and is in a transaction.
// PC/SC then neither refuses us nor lets us stop waiting.
const connectWait = 2 * time.Second

// stuck has the readers with a connection attempt that we gave up on.
var stuck sync.Map

// Open connects to the PIV application of the card in a reader. The serial and
// firmware are those of the card that was last seen there, or zero.
func Open(reader string, serial uint32, firmware Firmware) (*YubiKey, error) {
	if err := CheckLibrary(); err != nil {
		return nil, err
	}
	if _, waiting := stuck.Load(reader); waiting {
		return nil, ErrBusy
	}
	y, connected := new(YubiKey), make(chan error, 1)
	go func() { connected <- y.connect(reader) }()
	select {
	case err := <-connected:
		if err != nil {
			return nil, err
		}
	case <-time.After(connectWait):
		stuck.Store(reader, true)
		go func() {
			defer stuck.Delete(reader)
			if <-connected == nil {
				y.Close()
			}
		}()
		return nil, ErrBusy
	}
	if err := y.greet(serial, firmware); err != nil {
		y.Close()
		return nil, typed(err)
	}
	return y, nil
}

func (y *YubiKey) connect(reader string) (err error) {
	if y.service, err = pcsc.Establish(); err != nil {
		return ErrNoService
	}
	if y.handle, err = y.service.Connect(reader); err != nil {
		y.service.Release()
	}
	if errors.Is(err, pcsc.ErrSecurityViolation) {
		return ErrServiceDenied
	}
	return typed(err)
}

func (y *YubiKey) greet(lastSerial uint32, lastFirmware Firmware) error {
	if err := y.handle.Begin(); err != nil {
		return err
	}
	if err := selectPIV(y.handle); statusOf(err) != 0 {
		return ErrNoPIV
	} else if err != nil {
		return err
	}
	// The same card has the same firmware. Before 5, its serial is not this easy to ask.
	if lastFirmware[0] >= 5 {
		y.piv = pivOn(y.handle, lastFirmware)
		if serial, err := y.piv.Serial(); err == nil && serial == lastSerial {
			y.serial = serial
			return nil
		}
	}
	version, err := command(y.handle, insGetVersion, 0, 0, nil)
	if err != nil {
		return err
	}
	if len(version) != 3 {
		return errMalformed
	}
	y.piv = pivOn(y.handle, Firmware{int(version[0]), int(version[1]), int(version[2])})
	if y.serial, err = y.piv.Serial(); err != nil {
		return fmt.Errorf("reading the serial number: %w", err)
	}
	return nil
}

// Close lets go of the card without logging it out.
func (y *YubiKey) Close() {
	y.handle.Disconnect()
	y.service.Release()
}

// Serial returns the serial number, as read when the card was opened.
func (y *YubiKey) Serial() uint32 { return y.serial }

// Firmware returns the version, as read when the card was opened.
func (y *YubiKey) Firmware() Firmware {
	v := y.piv.Version()
	return Firmware{v.Major, v.Minor, v.Patch}
}

// Verify spends a try on pin. The command is built in locked memory, because
// piv-go's VerifyPIN leaves clear copies on the heap.
func (y *YubiKey) Verify(pin []byte) error {
	if len(pin) == 0 || len(pin) > MaxPIN {
		return fmt.Errorf("a PIN has 1 to %d characters", MaxPIN)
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
	return typed(err)
}

// Tries returns how many wrong PINs it takes to block the card. It spends none,
// but before firmware 5.3 it may log the card out.
func (y *YubiKey) Tries() (int, error) {
	// On 5.3.1 an empty VERIFY logs the card out, so prefer the metadata.
	if y.Firmware().HasMetadata() {
		metadata, err := command(y.handle, insGetMetadata, 0, refPIN, nil)
		if err != nil {
			return 0, typed(err)
		}
		if counters := field(metadata, 0x06); len(counters) == 2 {
			return int(counters[1]), nil
		}
		return 0, errMalformed
	}
	for range 2 {
		_, err := command(y.handle, insVerify, 0, refPIN, nil)
		if wrong, ok := errors.AsType[*WrongPINError](typed(err)); ok {
			return wrong.Tries, nil
		}
		if err == nil { // an unlocked card does not tell
			err = y.Logout()
		}
		if err != nil {
			return 0, typed(err)
		}
	}
	return 0, errors.New("the card stays unlocked after a logout")
}

// Logout clears the verified PIN, by a reset where the card refuses the command.
func (y *YubiKey) Logout() error {
	_, err := command(y.handle, insVerify, 0xff, refPIN, nil)
	if statusOf(err) != 0 {
		return y.Restart()
	}
	return typed(err)
}

// Restart resets the card through PC/SC, which clears the verified PIN and
// management key. It is not piv-go's Reset, which erases the keys.
func (y *YubiKey) Restart() error {
	if err := y.handle.Reset(); err != nil {
		return typed(err)
	}
	return typed(selectPIV(y.handle))
}
