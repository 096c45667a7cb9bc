//go:build linux

package main

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"errors"
	"fmt"
	"log"
	"slices"
	"time"

	"hwagent/internal/card"
	"hwagent/internal/card/opencard"
	"hwagent/internal/yubikey"
	"hwagent/internal/yubikey/pcsc"
)

// await waits until a reader has a card, or until it has none.
func await(reader string, present bool) error {
	c, err := pcsc.Establish()
	if err != nil {
		return err
	}
	for states := []pcsc.ReaderState{{Name: reader}}; ; {
		if err := c.Wait(states, 50*time.Millisecond); err != nil || (states[0].State&pcsc.StatePresent != 0) == present {
			return err
		}
	}
}

// useCard opens a card exclusively, with tsh's retry delays and timeout, and sends it no command. The role
// "hold" then keeps the card open, and "reset" resets it. Only "open" ever times out.
func useCard(role, reader string) error {
	start := time.Now()
	if role == "open" {
		// Connect blocks while another program is in a transaction, and a busy one always is.
		time.AfterFunc(10*time.Second, func() { log.Fatal("the card's transactions leave no gap") })
	}
	for pause := 10 * time.Millisecond; ; pause = min(pause+10*time.Millisecond, 50*time.Millisecond) {
		c, err := pcsc.Establish()
		if err != nil {
			return err
		}
		h, err := c.Connect(reader, pcsc.Exclusive)
		if err == nil {
			defer h.Disconnect()
			if role == "hold" {
				fmt.Println("holding")
				time.Sleep(time.Hour)
			}
			if role == "reset" {
				return h.Reset(pcsc.Exclusive)
			}
			return nil
		}
		c.Release()
		time.Sleep(pause)
		if !errors.Is(err, pcsc.ErrSharingViolation) || (role == "open" && time.Since(start) > time.Second) {
			return err
		}
	}
}

func withOnlyCard(job func(*yubikey.YubiKey) error) error {
	c, err := opencard.Find(context.Background(), 0)
	if err != nil {
		return err
	}
	return c.Use(context.Background(), job)
}

// leaveUnlocked verifies the PIN and disconnects without a logout, as tsh does.
func leaveUnlocked(pin string) error {
	return withOnlyCard(func(y *yubikey.YubiKey) error { return y.Verify([]byte(pin)) })
}

// floor prints the median time to sign with slot 9a and check the signature,
// with no agent in between.
func floor(pin string) error {
	return withOnlyCard(func(y *yubikey.YubiKey) error {
		public, ok := card.Read(y, 0x9a).Key.Public.(*ecdsa.PublicKey)
		if err := y.Verify([]byte(pin)); err != nil || !ok {
			return errors.Join(errors.New("cannot use slot 9a"), err)
		}
		times, digest := make([]time.Duration, 3000), []byte("any thirty-two bytes will do....")
		for i := range times {
			start := time.Now()
			if signature, err := y.Sign(0x9a, public, digest, crypto.SHA256); err != nil || !ecdsa.VerifyASN1(public, digest, signature) {
				return errors.Join(errors.New("no valid signature"), err)
			}
			times[i] = time.Since(start)
		}
		slices.Sort(times)
		fmt.Print(times[len(times)/2])
		return nil
	})
}
