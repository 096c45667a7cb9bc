//go:build linux

package virtualkey

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
)

// These are the IDs of the applications that can be selected.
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
			return tlv(0x61, tlv(0x4f, []byte{0, 0, 0x10, 0, 1, 0}), tlv(0x79, tlv(0x4f, []byte(appletPIV)))), statusOK
		}
		c.verified, c.justVerified, c.admin = c.verified && c.StaysVerified, false, false
		if applet == appletOTP {
			return append(c.Firmware[:], 1, 0, 0), statusOK
		}
		return fmt.Appendf(nil, "Virtual mgr - FW version %d.%d.%d", c.Firmware[0], c.Firmware[1], c.Firmware[2]), statusOK
	}
	return nil, statusNotFound
}

// deviceInfo returns what ykman reads first: the supported and the enabled applications (OTP and PIV), and
// the serial number.
func (c *Card) deviceInfo() ([]byte, uint16) {
	supported, enabled := tlv(1, []byte{0x11}), tlv(3, []byte{0x11})
	serial := tlv(2, binary.BigEndian.AppendUint32(nil, c.Serial))
	return tlv(0, supported, enabled, serial), statusOK // With tag 0, only the length is encoded.
}

// serial returns the serial number. The PIV application reports it from firmware 5 on, and the OTP
// application on every firmware.
func (c *Card) serial() ([]byte, uint16) {
	if c.HiddenSerial || (c.selected == appletPIV && !c.isAtLeast5(0)) {
		return nil, statusUnknownInstruction
	}
	return binary.BigEndian.AppendUint32(nil, cmp.Or(c.fakeSerial, c.Serial)), statusOK
}

// UseFIDO switches the card to another application without the connected program's knowledge.
func (c *Card) UseFIDO() { c.withLock(func() { c.selected, c.verified = "", false }) }

// Impersonate makes the card report another serial number from now on.
func (c *Card) Impersonate(serial uint32) { c.withLock(func() { c.fakeSerial = serial }) }
