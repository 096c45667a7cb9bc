//go:build linux

package virtualkey

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/des"
	"crypto/rand"
	"strings"
	"time"
)

const (
	refPIN, refPUK = 0x80, 0x81
	adminSlot      = 0x9b

	algTDES, algAES192 = 0x03, 0x0a
)

// A code is the PIN or the PUK.
type code struct {
	padded string
	tries  int
}

func newCode(s string) code { return code{s + strings.Repeat("\xff", 8-len(s)), fullTries} }

func (c *code) String() string { return strings.Split(c.padded, "\xff")[0] }

func (c *code) status() uint16 {
	if c.tries == 0 {
		return blocked
	}
	return 0x63c0 | uint16(c.tries)
}

func (c *code) try(given []byte) uint16 {
	if c.tries > 0 && string(given) == c.padded {
		c.tries = fullTries
		return ok
	}
	c.tries = max(0, c.tries-1)
	return c.status()
}

func (c *Card) verify(cmd Command, data []byte) uint16 {
	switch {
	case cmd.P2 != refPIN:
		return noReference
	case cmd.P1 == 0xff:
		return c.logout()
	case cmd.P1 != 0:
		return wrongParameter
	case len(data) == 0:
		if c.Firmware == [3]byte{5, 3, 1} {
			c.verified = false
		}
		if c.verified && !c.SaysLocked {
			return ok
		}
		return c.pin.status()
	case len(data) != 8:
		return wrongData
	}
	c.take(c.Timings.Verify)
	status := c.pin.try(data)
	c.verified, c.justVerified = status == ok, status == ok
	if status == ok {
		c.toldToLogOut = false
	}
	return status
}

func (c *Card) logout() uint16 {
	c.toldToLogOut = true
	if c.NoLogout {
		return wrongParameter
	}
	if !c.IgnoresLogout {
		c.verified = false
	}
	if c.LogoutEndsTouch {
		c.touched = time.Time{}
	}
	return ok
}

func (c *Card) changeCode(cmd Command, data []byte) uint16 {
	proof, target := &c.pin, &c.pin
	switch {
	case len(data) != 16:
		return wrongData
	case c.Bio && (cmd.Ins == UnblockPIN || cmd.P2 == refPUK):
		return noInstruction
	case c.FIPS && data[15] == 0xff, c.Complexity && len(bytes.Trim(data[9:], string(data[8:9])+"\xff")) == 0:
		return notSatisfied
	case cmd.Ins == UnblockPIN:
		proof = &c.puk
	case cmd.P2 == refPUK:
		proof, target = &c.puk, &c.puk
	}
	status := proof.try(data[:8])
	if status == ok {
		*target = code{string(data[8:]), fullTries}
	}
	return status
}

func (c *Card) adminCipher() (cipher.Block, error) {
	if c.adminAlg == algTDES {
		return des.NewTripleDESCipher(c.adminKey)
	}
	return aes.NewCipher(c.adminKey)
}

// authenticateAdmin is the mutual authentication of NIST SP 800-73-4, part 2, A.2.
func (c *Card) authenticateAdmin(algorithm byte, data []byte) ([]byte, uint16) {
	block, err := c.adminCipher()
	if err != nil || algorithm != c.adminAlg {
		return nil, wrongParameter
	}
	fields, out := parseTLV(parseTLV(data)[0x7c]), make([]byte, block.BlockSize())
	if witness, asked := fields[0x80]; asked && len(witness) == 0 {
		if c.AdminTouch && !c.awaitTouch(Key{Touch: TouchAlways}) {
			return nil, notAllowed
		}
		c.admin, c.witness = false, make([]byte, len(out))
		_, _ = rand.Read(c.witness)
		block.Encrypt(out, c.witness)
		return tlv(0x7c, tlv(0x80, out)), ok
	}
	c.admin = c.witness != nil && bytes.Equal(fields[0x80], c.witness) && len(fields[0x81]) == len(out)
	if c.witness = nil; !c.admin {
		return nil, notAllowed
	}
	block.Encrypt(out, fields[0x81])
	return tlv(0x7c, tlv(0x82, out)), ok
}

func (c *Card) setAdminKey(data []byte) uint16 {
	switch {
	case !c.admin:
		return notAllowed
	case len(data) < 3 || int(data[2]) != len(data)-3:
		return wrongData
	}
	c.adminAlg, c.adminKey = data[0], bytes.Clone(data[3:])
	return ok
}
