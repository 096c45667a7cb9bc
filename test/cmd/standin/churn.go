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
	problems := make([]error, workers)
	for i := range workers {
		all.Go(func() {
			for round := 0; round < rounds && problems[i] == nil; round++ {
				problems[i] = visit(reader)
			}
		})
	}
	all.Wait()
	return errors.Join(problems...)
}

func visit(reader string) error {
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
