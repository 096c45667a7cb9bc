//go:build linux

package main

import (
	"errors"
	"fmt"
	"time"

	"hwagent/internal/yubikey/pcsc"
)

// share stays in a transaction on a shared connection, as OpenSC may.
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
