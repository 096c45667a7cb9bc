//go:build linux

package virtualkey

import (
	"encoding/binary"
	"io"
	"net"
	"sync"
	"syscall"
)

// vpcd's one-byte messages.
const powerOff, powerOn, reset, sendATR = 0, 1, 2, 4

// link is the card's connection to the reader driver vsmartcard-vpcd.
type link struct{ conn *net.TCPConn }

// Plug inserts the card into the reader that conn leads to. The returned channel
// is closed once pcscd has powered the card and read its ATR.
func (c *Card) Plug(conn *net.TCPConn) <-chan struct{} {
	c.Unplug()
	c.locked(func() { c.conn = conn })
	seen := make(chan struct{})
	go c.serve(conn, sync.OnceFunc(func() { close(seen) }))
	return seen
}

// Unplug pulls the card out, whatever it is doing.
func (c *Card) Unplug() {
	c.locked(func() {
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
		var answer []byte
		switch {
		case len(message) != 1:
			if answer = c.transmit(message); answer == nil {
				c.Unplug()
				return
			}
		case message[0] == sendATR:
			answer = c.atr()
		default:
			powered = true
			c.power(message[0])
			continue
		}
		if _, err := conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(answer))), answer...)); err != nil {
			return
		}
		if powered {
			seen()
		}
	}
}

func (c *Card) power(message byte) {
	c.locked(func() {
		if message == reset || (message == powerOn && c.powerLost()) {
			c.session = session{}
		}
		c.unpowered = message == powerOff
	})
}

// atr offers T=1 and, like a YubiKey's, has its name in the historical bytes.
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

// quickAck spares each command a delayed ACK: vpcd writes length and body apart.
func quickAck(conn *net.TCPConn) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_QUICKACK, 1) })
	}
}
