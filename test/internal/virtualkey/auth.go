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
	managementSlot = 0x9b

	algTDES, algAES192 = 0x03, 0x0a
)

// A code is the PIN or the PUK, with its retry counter.
type code struct {
	padded string
	tries  int
}

func newCode(s string) code { return code{s + strings.Repeat("\xff", 8-len(s)), maxTries} }

func (c *code) String() string { return strings.Split(c.padded, "\xff")[0] }

func (c *code) status() uint16 {
	if c.tries == 0 {
		return statusBlocked
	}
	return 0x63c0 | uint16(c.tries)
}

// try checks a guess, updates the retry counter, and returns the status word.
func (c *code) try(given []byte) uint16 {
	if c.tries > 0 && string(given) == c.padded {
		c.tries = maxTries
		return statusOK
	}
	c.tries = max(0, c.tries-1)
	return c.status()
}

func (c *Card) verify(cmd Command, data []byte) uint16 {
	switch {
	case cmd.P2 != refPIN:
		return statusNoReference
	case cmd.P1 == 0xff:
		return c.logout()
	case cmd.P1 != 0:
		return statusWrongParameter
	case len(data) == 0:
		if c.Firmware == [3]byte{5, 3, 1} {
			c.verified = false
		}
		if c.verified && !c.AlwaysReportsLocked {
			return statusOK
		}
		return c.pin.status()
	case len(data) != 8:
		return statusWrongData
	}
	c.delay(c.Timings.Verify)
	status := c.pin.try(data)
	c.verified, c.justVerified = status == statusOK, status == statusOK
	if status == statusOK {
		c.logoutRequested = false
	}
	return status
}

func (c *Card) logout() uint16 {
	c.logoutRequested = true
	if c.NoLogout {
		return statusWrongParameter
	}
	if !c.IgnoresLogout {
		c.verified = false
	}
	if c.LogoutEndsTouch {
		c.touched = time.Time{}
	}
	return statusOK
}

func (c *Card) changeCode(cmd Command, data []byte) uint16 {
	proof, target := &c.pin, &c.pin
	switch {
	case len(data) != 16:
		return statusWrongData
	case c.Bio && (cmd.Ins == UnblockPIN || cmd.P2 == refPUK):
		return statusUnknownInstruction
	case c.FIPS && data[15] == 0xff, c.Complexity && len(bytes.Trim(data[9:], string(data[8:9])+"\xff")) == 0:
		return statusNotSatisfied
	case cmd.Ins == UnblockPIN:
		proof = &c.puk
	case cmd.P2 == refPUK:
		proof, target = &c.puk, &c.puk
	}
	status := proof.try(data[:8])
	if status == statusOK {
		*target = code{string(data[8:]), maxTries}
	}
	return status
}

func (c *Card) managementCipher() (cipher.Block, error) {
	if c.managementAlg == algTDES {
		return des.NewTripleDESCipher(c.managementKey)
	}
	return aes.NewCipher(c.managementKey)
}

// authenticateAdmin is the mutual authentication of NIST SP 800-73-4, part 2, A.2.
func (c *Card) authenticateAdmin(algorithm byte, data []byte) ([]byte, uint16) {
	block, err := c.managementCipher()
	if err != nil || algorithm != c.managementAlg {
		return nil, statusWrongParameter
	}
	fields, out := parseTLV(parseTLV(data)[0x7c]), make([]byte, block.BlockSize())
	if witness, asked := fields[0x80]; asked && len(witness) == 0 {
		if c.AdminTouch && !c.awaitTouch(Key{Touch: TouchAlways}) {
			return nil, statusNotAllowed
		}
		c.admin, c.witness = false, make([]byte, len(out))
		_, _ = rand.Read(c.witness)
		block.Encrypt(out, c.witness)
		return tlv(0x7c, tlv(0x80, out)), statusOK
	}
	c.admin = c.witness != nil && bytes.Equal(fields[0x80], c.witness) && len(fields[0x81]) == len(out)
	c.witness = nil
	if !c.admin {
		return nil, statusNotAllowed
	}
	block.Encrypt(out, fields[0x81])
	return tlv(0x7c, tlv(0x82, out)), statusOK
}

func (c *Card) setManagementKey(data []byte) uint16 {
	switch {
	case !c.admin:
		return statusNotAllowed
	case len(data) < 3 || int(data[2]) != len(data)-3:
		return statusWrongData
	}
	c.managementAlg, c.managementKey = data[0], bytes.Clone(data[3:])
	return statusOK
}
