//go:build linux

package main

import (
	"errors"
	"sync"

	"hwagent/internal/yubikey/pcsc"
)

// churn opens and closes many connections to a card at once.
func churn(reader string) error {
	const workers, rounds = 16, 400
	var all sync.WaitGroup
	errs := make([]error, workers)
	for i := range workers {
		all.Go(func() {
			for round := 0; round < rounds && errs[i] == nil; round++ {
				errs[i] = connectOnce(reader)
			}
		})
	}
	all.Wait()
	return errors.Join(errs...)
}

func connectOnce(reader string) error {
	c, err := pcsc.Establish()
	if err != nil {
		return err
	}
	defer c.Release()
	h, err := c.Connect(reader, pcsc.Shared)
	if err == nil {
		h.Disconnect()
	}
	return err
}
