package yubikey

import (
	"encoding/binary"
	"errors"

	"hwagent/internal/yubikey/pcsc"
)

// The few instructions that we send ourselves, because piv-go has no way to.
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

var errMalformed = errors.New("the card's answer is malformed" + replug)

// The applications that we select.
const (
	appletPIV        = "\xa0\x00\x00\x03\x08"
	appletManagement = "\xa0\x00\x00\x05\x27\x47\x11\x17"
)

func selectApplet(h pcsc.Handle, applet string) error {
	_, err := command(h, insSelect, 0x04, 0, []byte(applet))
	return err
}

// command sends data in as many parts as it takes, and returns the whole answer.
func command(h pcsc.Handle, ins, p1, p2 byte, data []byte) ([]byte, error) {
	const part, chained = 0xff, 0x10
	for ; len(data) > part; data = data[part:] {
		if _, err := exchange(h, append([]byte{chained, ins, p1, p2, part}, data[:part]...)); err != nil {
			return nil, err
		}
	}
	return exchange(h, append([]byte{0, ins, p1, p2, byte(len(data))}, data...))
}

// exchange sends one APDU and collects the parts of its answer.
func exchange(h pcsc.Handle, apdu []byte) ([]byte, error) {
	var answer []byte
	for range 64 { // no PIV object comes near 16 KiB
		part, err := h.Transmit(apdu)
		if err != nil {
			return nil, err
		}
		end := len(part) - 2
		if end < 0 {
			return nil, ErrInterrupted
		}
		answer = append(answer, part[:end]...)
		switch s := status(binary.BigEndian.Uint16(part[end:])); {
		case s == 0x9000:
			return answer, nil
		case s>>8 != 0x61:
			return nil, s
		}
		apdu = []byte{0, insGetResponse, 0, 0, 0}
	}
	return nil, errMalformed
}

// field returns the value with a one-byte tag in a run of BER-TLV objects, or nil.
func field(objects []byte, tag byte) []byte {
	for len(objects) >= 2 {
		t, size, rest := objects[0], int(objects[1]), objects[2:]
		if size >= 0x80 {
			width := size - 0x80
			if width > 2 || width > len(rest) {
				return nil
			}
			for size = 0; width > 0; width, rest = width-1, rest[1:] {
				size = size<<8 | int(rest[0])
			}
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

// longField encodes a value of 256 bytes or more.
func longField(tag byte, value []byte) []byte {
	return append(binary.BigEndian.AppendUint16([]byte{tag, 0x82}, uint16(len(value))), value...)
}
