package yubikey

import (
	"encoding/binary"
	"errors"

	"hwagent/internal/yubikey/pcsc"
)

// The instructions that this package sends itself, because piv-go has no way to send them.
const (
	insVerify       = 0x20
	insAuthenticate = 0x87
	insSelect       = 0xa4
	insGetResponse  = 0xc0
	insGetData      = 0xcb
	insGetSerial    = 0xf8
	insGetVersion   = 0xfd
	insGetMetadata  = 0xf7

	refPIN = 0x80
	refPUK = 0x81
)

var errMalformed = errors.New("the card's answer is malformed" + replugAdvice)

// The IDs of the applications that this package selects.
const (
	appletPIV        = "\xa0\x00\x00\x03\x08"
	appletManagement = "\xa0\x00\x00\x05\x27\x47\x11\x17"
)

func selectApplet(h pcsc.Handle, applet string) error {
	_, err := sendCommand(h, insSelect, 0x04, 0, []byte(applet))
	return err
}

// sendCommand sends a command, with chaining if data does not fit in one APDU, and returns the
// whole response.
func sendCommand(h pcsc.Handle, ins, p1, p2 byte, data []byte) ([]byte, error) {
	const part, chained = 0xff, 0x10
	for ; len(data) > part; data = data[part:] {
		if _, err := transmit(h, append([]byte{chained, ins, p1, p2, part}, data[:part]...)); err != nil {
			return nil, err
		}
	}
	return transmit(h, append([]byte{0, ins, p1, p2, byte(len(data))}, data...))
}

// transmit sends one APDU and collects the parts of its response.
func transmit(h pcsc.Handle, apdu []byte) ([]byte, error) {
	var response []byte
	for range 64 { // No PIV object comes near 16 KiB.
		part, err := h.Transmit(apdu)
		if err != nil {
			return nil, err
		}
		end := len(part) - 2
		if end < 0 {
			return nil, ErrInterrupted
		}
		response = append(response, part[:end]...)
		switch s := status(binary.BigEndian.Uint16(part[end:])); {
		case s == 0x9000:
			return response, nil
		case s>>8 != 0x61:
			return nil, s
		}
		apdu = []byte{0, insGetResponse, 0, 0, 0}
	}
	return nil, errMalformed
}

// findTLV returns the value with the given one-byte tag in a sequence of BER-TLV objects, or nil.
func findTLV(objects []byte, tag byte) []byte {
	for len(objects) >= 2 {
		t, size, rest := objects[0], int(objects[1]), objects[2:]
		if size >= 0x80 {
			width := size - 0x80
			if width > 2 || width > len(rest) {
				return nil
			}
			size = 0
			for _, b := range rest[:width] {
				size = size<<8 | int(b)
			}
			rest = rest[width:]
		}
		if size > len(rest) {
			return nil
		}
		if t == tag {
			return rest[:size]
		}
		objects = rest[size:]
	}
	return nil
}

// encodeLongTLV encodes a BER-TLV object with a two-byte length, as a value of 256 bytes or more
// needs.
func encodeLongTLV(tag byte, value []byte) []byte {
	return append(binary.BigEndian.AppendUint16([]byte{tag, 0x82}, uint16(len(value))), value...)
}
