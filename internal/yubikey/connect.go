package yubikey

import (
	"errors"
	"strings"
	"sync"
	"time"

	"hwagent/internal/yubikey/pcsc"
)

// connectWait is for a program that shares the card and is in a transaction.
// PC/SC then neither refuses us nor lets us stop waiting.
const connectWait = 2 * time.Second

// stillConnecting has the readers with a connection attempt that we gave up on.
var stillConnecting sync.Map

// A connection is in a transaction from start to end, so no other program can
// send a command in between, whether or not it is shared.
type connection struct {
	service pcsc.Context
	handle  pcsc.Handle
	mode    pcsc.Mode
	usb     bool // the reader is the YubiKey itself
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
	case <-time.After(connectWait):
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

// begin prefers an exclusive connection, which refuses tsh at once instead of
// blocking it. One idle shared connection, such as a browser's, rules that out.
func (c *connection) begin(reader string) (err error) {
	if c.service, err = pcsc.Establish(); err != nil {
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
		return translate(err)
	}
	if err := c.handle.Begin(); err != nil {
		c.Close()
		return translate(err)
	}
	return nil
}

// Shared reports whether another program was connected to the card too.
func (c *connection) Shared() bool { return c.mode == pcsc.Shared }

// Close lets go of the card without logging it out.
func (c *connection) Close() {
	c.handle.Disconnect()
	c.service.Release()
}
