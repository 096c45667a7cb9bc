//go:build linux

package virtualkey

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
)

// The applications that can be selected.
const (
	appletPIV        = "\xa0\x00\x00\x03\x08"
	appletOTP        = "\xa0\x00\x00\x05\x27\x20\x01"
	appletManagement = "\xa0\x00\x00\x05\x27\x47\x11\x17"
)

func (c *Card) selectApplet(aid []byte) ([]byte, uint16) {
	for _, applet := range []string{appletPIV, appletOTP, appletManagement} {
		if !bytes.HasPrefix(aid, []byte(applet)) || (applet == appletPIV && c.NoPIV) {
			continue
		}
		c.selected = applet
		if applet == appletPIV {
			c.verified = c.verified && !c.SelectLocks
			return tlv(0x61, tlv(0x4f, []byte{0, 0, 0x10, 0, 1, 0}), tlv(0x79, tlv(0x4f, []byte(appletPIV)))), ok
		}
		c.verified, c.justVerified, c.admin = c.verified && c.StaysVerified, false, false
		if applet == appletOTP {
			return append(c.Firmware[:], 1, 0, 0), ok
		}
		return fmt.Appendf(nil, "Virtual mgr - FW version %d.%d.%d", c.Firmware[0], c.Firmware[1], c.Firmware[2]), ok
	}
	return nil, noObject
}

// deviceInfo is what ykman reads first: the applications that the card has and has
// enabled (OTP and PIV), and its serial.
func (c *Card) deviceInfo() ([]byte, uint16) {
	return tlv(0, tlv(1, []byte{0x11}), tlv(3, []byte{0x11}), tlv(2, binary.BigEndian.AppendUint32(nil, c.Serial))), ok // tag 0: only a length
}

// serial is PIV's to tell from firmware 5 on, and the OTP application's always.
func (c *Card) serial() ([]byte, uint16) {
	if c.HiddenSerial || (c.selected == appletPIV && !c.since5(0)) {
		return nil, noInstruction
	}
	return binary.BigEndian.AppendUint32(nil, cmp.Or(c.told, c.Serial)), ok
}

// UseFIDO switches the card to another application behind its user's back.
func (c *Card) UseFIDO() { c.locked(func() { c.selected, c.verified = "", false }) }

// Impersonate has the card tell another serial number from now on.
func (c *Card) Impersonate(serial uint32) { c.locked(func() { c.told = serial }) }
