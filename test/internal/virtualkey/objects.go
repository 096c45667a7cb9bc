//go:build linux

package virtualkey

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"slices"
)

const objectPrinted, objectAttester = 0x5fc109, 0x5fff01

var certificateObjects = map[byte]uint32{0x9a: 0x5fc105, 0x9c: 0x5fc10a, 0x9d: 0x5fc10b, 0x9e: 0x5fc101}

func certificateObject(der []byte, compress bool) []byte {
	info := []byte{0}
	if compress {
		var packed bytes.Buffer
		w := gzip.NewWriter(&packed)
		_, _ = w.Write(der)
		w.Close()
		der, info[0] = packed.Bytes(), 1
	}
	return append(append(tlv(0x70, der), tlv(0x71, info)...), tlv(0xfe)...)
}

func objectID(fields map[byte][]byte) uint32 {
	padded := append(make([]byte, 4), fields[0x5c]...)
	return binary.BigEndian.Uint32(padded[len(padded)-4:])
}

func (c *Card) getData(data []byte) ([]byte, uint16) {
	id := objectID(parseTLV(data))
	if id == objectPrinted && !c.verified {
		return nil, statusNotAllowed
	}
	if len(c.objects[id]) == 0 {
		return nil, statusNotFound
	}
	return tlv(0x53, c.objects[id]), statusOK
}

func (c *Card) putData(data []byte) uint16 {
	if !c.admin {
		return statusNotAllowed
	}
	fields := parseTLV(data)
	c.objects[objectID(fields)] = bytes.Clone(fields[0x53])
	return statusOK
}

func (c *Card) metadata(ref byte) ([]byte, uint16) {
	if !c.isAtLeast5(3) {
		return nil, statusUnknownInstruction
	}
	flag := func(set bool) []byte {
		if set {
			return []byte{1}
		}
		return []byte{0}
	}
	codeMetadata := func(code code, factory string) []byte {
		return slices.Concat(tlv(1, []byte{0xff}), tlv(5, flag(code.String() == factory)), tlv(6, []byte{maxTries, byte(code.tries)}))
	}
	switch ref {
	case refPIN:
		return codeMetadata(c.pin, factoryPIN), statusOK
	case refPUK:
		if c.Bio {
			return nil, statusNoReference
		}
		return codeMetadata(c.puk, factoryPUK), statusOK
	case managementSlot:
		return slices.Concat(tlv(1, []byte{c.managementAlg}), tlv(2, []byte{0, TouchNever + flag(c.AdminTouch)[0]}), tlv(5, flag(bytes.Equal(c.managementKey, factoryManagementKey())))), statusOK
	}
	key, found := c.keys[ref]
	if !found {
		return nil, statusNoReference
	}
	algorithm, public := encodePublic(key.Signer.Public())
	return slices.Concat(tlv(1, []byte{algorithm}), tlv(2, []byte{key.PIN, key.Touch}), tlv(3, []byte{1 + flag(key.Imported)[0]}), tlv(4, public)), statusOK
}
