//go:build linux

package main

import (
	"errors"
	"fmt"
	"time"

	"hwagent/internal/yubikey/pcsc"
)

// share opens a shared connection and keeps a transaction open on it, as OpenSC may.
func share(reader string) error {
	c, err := pcsc.Establish()
	if err != nil {
		return err
	}
	h, err := c.Connect(reader, pcsc.Shared)
	for ; errors.Is(err, pcsc.ErrSharingViolation); h, err = c.Connect(reader, pcsc.Shared) {
		time.Sleep(10 * time.Millisecond)
	}
	if err == nil {
		err = h.Begin()
	}
	if err == nil {
		fmt.Println("holding")
		time.Sleep(time.Hour)
	}
	return err
}
