//go:build linux

package virtualkey

import (
	"bytes"
	"encoding/binary"
	"slices"
	"time"
)

// Status words.
const (
	ok             = 0x9000
	wrongLength    = 0x6700
	notAllowed     = 0x6982
	blocked        = 0x6983
	notSatisfied   = 0x6985
	wrongData      = 0x6a80
	noObject       = 0x6a82
	wrongParameter = 0x6a86
	noReference    = 0x6a88
	noInstruction  = 0x6d00

	noAnswer = 0 // not a status word: the answer breaks off
)

// transmit answers one APDU, or returns nil if the card is pulled out instead.
func (c *Card) transmit(apdu []byte) []byte {
	data, valid := body(apdu)
	if !valid {
		return binary.BigEndian.AppendUint16(nil, wrongLength)
	}
	command := Command{Ins: apdu[1], P1: apdu[2], P2: apdu[3], Length: len(data)}
	var intercept func(Command) bool
	var disturb func(Command) Fault
	c.locked(func() { intercept, disturb = c.intercept, c.disturb })
	if intercept != nil && intercept(command) {
		return nil
	}
	fault, brokenOff := NoFault, []byte{0x6f}
	if disturb != nil {
		fault = disturb(command)
	}
	if fault == CommandLost {
		return brokenOff
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.take(c.Timings.Command)
	var answer []byte
	switch {
	case command.Ins == GetResponse:
		answer, command.Status = c.unread, ok
	case apdu[0]&0x10 != 0:
		c.chained, command.Status = append(c.chained, data...), ok
	default:
		data, c.chained = append(c.chained, data...), nil
		answer, command.Status = c.execute(command, data)
	}
	extended := len(apdu) > 6 && apdu[4] == 0
	if c.unread = nil; len(answer) > 256 && !extended {
		answer, c.unread = answer[:256], answer[256:]
		command.Status = 0x6100 | uint16(min(len(c.unread), 256)&0xff)
	}
	c.log, c.lastCommand = append(c.log, command), time.Now()
	if fault == AnswerLost || command.Status == noAnswer {
		return brokenOff
	}
	return binary.BigEndian.AppendUint16(slices.Clone(answer), command.Status)
}

// take lets time pass without keeping the tests from looking at the card.
func (c *Card) take(d time.Duration) {
	if d > 0 {
		c.mu.Unlock()
		defer c.mu.Lock()
		time.Sleep(d)
	}
}

// body returns the data of a short or extended APDU.
func body(apdu []byte) (data []byte, valid bool) {
	if len(apdu) <= 5 {
		return nil, len(apdu) >= 4
	}
	size, rest := int(apdu[4]), apdu[5:]
	if size == 0 && len(rest) > 2 {
		size, rest = int(binary.BigEndian.Uint16(rest)), rest[2:]
	}
	return rest[:min(size, len(rest))], size <= len(rest)
}

func (c *Card) execute(cmd Command, data []byte) ([]byte, uint16) {
	switch {
	case cmd.Ins == Select:
		return c.selectApplet(data)
	case c.selected == appletOTP && cmd.Ins == 0x01 && cmd.P1 == 0x10:
		return c.serial()
	case c.selected == appletManagement && cmd.Ins == 0x1d:
		return c.deviceInfo()
	case c.selected != appletPIV:
		return nil, noInstruction
	}
	justVerified := c.justVerified
	c.justVerified = justVerified && cmd.Ins == GetResponse
	switch cmd.Ins {
	case GetVersion:
		return c.Firmware[:], ok
	case GetSerial:
		return c.serial()
	case Verify:
		return nil, c.verify(cmd, data)
	case ChangeCode, UnblockPIN:
		return nil, c.changeCode(cmd, data)
	case GetData:
		return c.getData(data)
	case PutData:
		return nil, c.putData(data)
	case GetMetadata:
		return c.metadata(cmd.P2)
	case Attest:
		return c.attest(cmd.P1)
	case Generate:
		return c.generate(cmd.P2, data)
	case SetAdminKey:
		return nil, c.setAdminKey(data)
	case Authenticate:
		if cmd.P2 == adminSlot {
			return c.authenticateAdmin(cmd.P1, data)
		}
		return c.sign(cmd, data, justVerified)
	}
	return nil, noInstruction
}

// tlv encodes a BER-TLV object with a tag of one or two bytes.
func tlv(tag uint16, values ...[]byte) []byte {
	value := slices.Concat(values...)
	out := bytes.TrimLeft(binary.BigEndian.AppendUint16(nil, tag), "\x00")
	switch n := len(value); {
	case n < 0x80:
		out = append(out, byte(n))
	case n < 0x100:
		out = append(out, 0x81, byte(n))
	default:
		out = append(out, 0x82, byte(n>>8), byte(n))
	}
	return append(out, value...)
}

// parseTLV decodes objects with one-byte tags, up to the first malformed one.
func parseTLV(b []byte) map[byte][]byte {
	objects := make(map[byte][]byte)
	for len(b) >= 2 {
		start, size := 2, int(b[1])
		if size == 0x81 && len(b) >= 3 {
			start, size = 3, int(b[2])
		} else if size == 0x82 && len(b) >= 4 {
			start, size = 4, int(binary.BigEndian.Uint16(b[2:]))
		}
		if start+size > len(b) {
			break
		}
		objects[b[0]], b = b[start:start+size], b[start+size:]
	}
	return objects
}
