//go:build linux

package main

import (
	"context"
	"crypto"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"slices"
	"time"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// pause is longer than pcscd keeps an idle card's power on.
const pause = 5500 * time.Millisecond

// A trial is something to time, in a world of its own.
type trial struct {
	name string
	key  testbed.Slot
	run  func() time.Duration

	times    samples
	commands []int // of the card's
}

func timed(f func()) func() time.Duration {
	return func() time.Duration { return measure(1, f)[0] }
}

// afterPauses runs the trials in turns, so that all meet the same noise. Each has then
// rested for a pause at least. A first run, which enters the PIN, does not count.
func afterPauses(rounds int, trials []*trial) {
	const breath = 250 * time.Millisecond // for the last one's agent to let go of its card
	for _, t := range trials {
		t.run()
	}
	for range rounds {
		time.Sleep(pause - time.Duration(len(trials)-1)*breath)
		for _, t := range trials {
			time.Sleep(breath)
			t.key.Card.Log()
			t.times = append(t.times, t.run())
			t.commands = append(t.commands, len(t.key.Card.Log()))
		}
	}
	for _, t := range trials {
		slices.Sort(t.times)
	}
}

// pauses times one signature, and a whole tsh command, on a card that has been idle.
func pauses(script *testbed.Script) {
	const gap = 40 * time.Millisecond
	fast, polite := signature(script, ykcs11), signature(script, teleport)
	ssh, grpc := signature(script, oursSSH), signature(script, oursGRPC)
	withGap, withoutGap := command(script, oursGRPC, gap), command(script, oursGRPC, 0)
	trials := []*trial{
		fast, polite, signature(script, yubikeyAgent), ssh, grpc, command(script, teleport, gap), withGap, withoutGap,
	}
	afterPauses(31, trials)

	w := table("After a pause, on the modelled card", "\tmedian\tmiddle half\tcard commands\t÷ one signature by ykcs11")
	for _, t := range trials {
		fmt.Fprintf(w, "%s\t%.1f ms\t%s\t%d\t%.2f\n",
			t.name, t.times.median(), t.times.middleHalf(), middle(t.commands), t.times.median()/fast.times.median())
	}
	w.Flush()
	fmt.Printf("one signature ÷ Teleport's: ssh %.2f, gRPC %.2f (target: at most 0.50)\n",
		ssh.times.median()/polite.times.median(), grpc.times.median()/polite.times.median())
	fmt.Printf("a command with a gap ÷ ykcs11: %.2f (target: at most 1.10)\n", withGap.times.median()/fast.times.median())
}

func signature(script *testbed.Script, c contender) *trial {
	b, key := newWorld(script, virtualkey.Realistic)
	sign := c.start(b, key)()
	return &trial{name: "one signature: " + c.name, key: key, run: timed(func() { b.Check(sign()) })}
}

// command times how long tsh waits for the agent: for the warm-up, and after a gap for
// the signature that it needs. In the gap, tsh talks to the proxy.
func command(script *testbed.Script, c contender, gap time.Duration) *trial {
	b, key := newWorld(script, virtualkey.Realistic)
	c.start(b, key)
	tsh, digest := b.Tsh(key, ttl), sha256.Sum256([]byte("handshake"))
	warmUp := timed(func() { b.Check(tsh.WarmupHardwareKey(context.Background())) })
	sign := timed(func() {
		_, err := tsh.Sign(rand.Reader, digest[:], crypto.SHA256)
		b.Check(err)
	})
	return &trial{name: fmt.Sprintf("a tsh command, gap %v: %s", gap, c.name), key: key, run: func() time.Duration {
		waited := warmUp()
		time.Sleep(gap)
		return waited + sign()
	}}
}
