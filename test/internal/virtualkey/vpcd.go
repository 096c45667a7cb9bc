//go:build linux

package virtualkey

import (
	"encoding/binary"
	"io"
	"net"
	"sync"
	"syscall"
)

// These are vpcd's one-byte control messages.
const powerOff, powerOn, reset, sendATR = 0, 1, 2, 4

// link is the card's connection to the reader driver vsmartcard-vpcd.
type link struct{ conn *net.TCPConn }

// Plug inserts the card into the reader that conn leads to. The returned channel
// is closed once pcscd has powered the card and read its ATR.
func (c *Card) Plug(conn *net.TCPConn) <-chan struct{} {
	c.Unplug()
	c.withLock(func() { c.conn = conn })
	seen := make(chan struct{})
	go c.serve(conn, sync.OnceFunc(func() { close(seen) }))
	return seen
}

// Unplug pulls the card out, whatever it is doing.
func (c *Card) Unplug() {
	c.withLock(func() {
		if c.conn != nil {
			c.conn.Close()
		}
		c.conn, c.session = nil, session{}
	})
}

func (c *Card) serve(conn *net.TCPConn, seen func()) {
	for powered := false; ; {
		var size [2]byte
		if _, err := io.ReadFull(conn, size[:]); err != nil {
			return
		}
		quickAck(conn)
		message := make([]byte, binary.BigEndian.Uint16(size[:]))
		if _, err := io.ReadFull(conn, message); err != nil {
			return
		}
		var response []byte
		switch {
		case len(message) != 1:
			if response = c.transmit(message); response == nil {
				c.Unplug()
				return
			}
		case message[0] == sendATR:
			response = c.atr()
		default:
			powered = true
			c.power(message[0])
			continue
		}
		if _, err := conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(response))), response...)); err != nil {
			return
		}
		if powered {
			seen()
		}
	}
}

func (c *Card) power(message byte) {
	c.withLock(func() {
		if message == reset || (message == powerOn && c.powerLost()) {
			c.session = session{}
		}
		c.unpowered = message == powerOff
	})
}

// atr returns the card's answer to reset. It offers T=1 and, like a YubiKey's, has the card's name in its
// historical bytes.
func (c *Card) atr() []byte {
	name := "YubiKey"
	if c.Anonymous {
		name = "Unnamed"
	}
	atr := append([]byte{0x3b, 0xfd, 0x13, 0x00, 0x00, 0x81, 0x31, 0xfe, 0x15, 0x80, 0x73, 0xc0, 0x21, 0xc0, 0x57}, name...)
	var check byte
	for _, b := range atr[1:] {
		check ^= b
	}
	return append(atr, check)
}

// quickAck avoids a delayed ACK on each command, which happens because vpcd writes the length and the body
// separately.
func quickAck(conn *net.TCPConn) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_QUICKACK, 1) })
	}
}
