package yubikey

import (
	"errors"
	"strings"
	"sync"
	"time"

	"hwagent/internal/yubikey/pcsc"
)

// connectTimeout limits the wait for a program that shares the card and is in a transaction. In
// that case PC/SC neither refuses the connection nor allows the call to be cancelled.
const connectTimeout = 2 * time.Second

// stillConnecting holds the readers with a connection attempt that has timed out but not yet
// returned.
var stillConnecting sync.Map

// A connection is in a transaction from start to end, so no other program can
// send a command in between, whether or not it is shared.
type connection struct {
	service pcsc.Context
	handle  pcsc.Handle
	mode    pcsc.Mode
	usb     bool // true if the reader is the YubiKey itself, and not an NFC reader
}

func connect(reader string) (*connection, error) {
	if _, waiting := stillConnecting.Load(reader); waiting {
		return nil, ErrBusy
	}
	c := &connection{usb: strings.Contains(strings.ToLower(reader), "yubikey")}
	connected := make(chan error, 1)
	go func() { connected <- c.begin(reader) }()
	select {
	case err := <-connected:
		return c, err
	case <-time.After(connectTimeout):
		stillConnecting.Store(reader, true)
		go func() {
			defer stillConnecting.Delete(reader)
			if <-connected == nil {
				c.Close()
			}
		}()
		return nil, ErrBusy
	}
}

// begin connects to the card and starts the transaction. It prefers an exclusive connection,
// with which tsh is refused at once instead of being blocked. A single idle shared connection,
// such as a browser's, makes that impossible.
func (c *connection) begin(reader string) (err error) {
	c.service, err = pcsc.Establish()
	if err != nil {
		return ErrNoService
	}
	c.mode = pcsc.Exclusive
	c.handle, err = c.service.Connect(reader, c.mode)
	if errors.Is(err, pcsc.ErrSharingViolation) {
		c.mode = pcsc.Shared
		c.handle, err = c.service.Connect(reader, c.mode)
	}
	if err != nil {
		c.service.Release()
		return translateError(err)
	}
	if err := c.handle.Begin(); err != nil {
		c.Close()
		return translateError(err)
	}
	return nil
}

// Shared reports whether another program was connected to the card too.
func (c *connection) Shared() bool { return c.mode == pcsc.Shared }

// Close releases the card without logging it out.
func (c *connection) Close() {
	c.handle.Disconnect()
	c.service.Release()
}
