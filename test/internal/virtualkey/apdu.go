//go:build linux

package virtualkey

import (
	"bytes"
	"encoding/binary"
	"slices"
	"time"
)

// These are the ISO 7816 status words.
const (
	statusOK                 = 0x9000
	statusWrongLength        = 0x6700
	statusNotAllowed         = 0x6982
	statusBlocked            = 0x6983
	statusNotSatisfied       = 0x6985
	statusWrongData          = 0x6a80
	statusNotFound           = 0x6a82
	statusWrongParameter     = 0x6a86
	statusNoReference        = 0x6a88
	statusUnknownInstruction = 0x6d00

	noResponse = 0 // not a status word: the response is truncated
)

// transmit returns the response to one APDU, or nil if the card is unplugged instead.
func (c *Card) transmit(apdu []byte) []byte {
	data, valid := commandData(apdu)
	if !valid {
		return binary.BigEndian.AppendUint16(nil, statusWrongLength)
	}
	command := Command{Ins: apdu[1], P1: apdu[2], P2: apdu[3], Length: len(data)}
	var intercept func(Command) bool
	var disturb func(Command) Fault
	c.withLock(func() { intercept, disturb = c.intercept, c.disturb })
	if intercept != nil && intercept(command) {
		return nil
	}
	fault, truncated := NoFault, []byte{0x6f}
	if disturb != nil {
		fault = disturb(command)
	}
	if fault == CommandLost {
		return truncated
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.delay(c.Timings.Command)
	var response []byte
	switch {
	case command.Ins == GetResponse:
		response, command.Status = c.unread, statusOK
	case apdu[0]&0x10 != 0:
		c.chained, command.Status = append(c.chained, data...), statusOK
	default:
		data, c.chained = append(c.chained, data...), nil
		response, command.Status = c.execute(command, data)
	}
	extended := len(apdu) > 6 && apdu[4] == 0
	c.unread = nil
	if len(response) > 256 && !extended {
		response, c.unread = response[:256], response[256:]
		command.Status = 0x6100 | uint16(min(len(c.unread), 256)&0xff)
	}
	c.log, c.lastCommand = append(c.log, command), time.Now()
	if fault == ResponseLost || command.Status == noResponse {
		return truncated
	}
	return binary.BigEndian.AppendUint16(slices.Clone(response), command.Status)
}

// delay sleeps for d. It releases c.mu meanwhile, so that tests can inspect the card.
func (c *Card) delay(d time.Duration) {
	if d > 0 {
		c.mu.Unlock()
		defer c.mu.Lock()
		time.Sleep(d)
	}
}

// commandData returns the data of a short or extended APDU.
func commandData(apdu []byte) (data []byte, valid bool) {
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
		return nil, statusUnknownInstruction
	}
	justVerified := c.justVerified
	c.justVerified = justVerified && cmd.Ins == GetResponse
	switch cmd.Ins {
	case GetVersion:
		return c.Firmware[:], statusOK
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
		return nil, c.setManagementKey(data)
	case Authenticate:
		if cmd.P2 == managementSlot {
			return c.authenticateAdmin(cmd.P1, data)
		}
		return c.sign(cmd, data, justVerified)
	}
	return nil, statusUnknownInstruction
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
