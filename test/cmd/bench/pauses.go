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

// pause is longer than pcscd keeps an idle card powered.
const pause = 5500 * time.Millisecond

// A trial is an operation to time, with its own testbed.
type trial struct {
	name string
	key  testbed.Slot
	run  func() time.Duration

	times    samples
	commands []int // the number of card commands in each run
}

func timed(f func()) func() time.Duration {
	return func() time.Duration { return measure(1, f)[0] }
}

// afterPauses runs the trials in rotation, so that all are exposed to the same noise. Each is idle for at
// least pause between runs. The first run, which enters the PIN, is not counted.
func afterPauses(rounds int, trials []*trial) {
	const releaseDelay = 250 * time.Millisecond // for the previous trial's agent to release its card
	for _, t := range trials {
		t.run()
	}
	for range rounds {
		time.Sleep(pause - time.Duration(len(trials)-1)*releaseDelay)
		for _, t := range trials {
			time.Sleep(releaseDelay)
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
	fast, reference := signature(script, ykcs11), signature(script, teleport)
	ssh, grpc := signature(script, hwagentSSH), signature(script, hwagentGRPC)
	withGap, withoutGap := command(script, hwagentGRPC, gap), command(script, hwagentGRPC, 0)
	trials := []*trial{
		fast, reference, signature(script, yubikeyAgent), ssh, grpc, command(script, teleport, gap), withGap, withoutGap,
	}
	afterPauses(31, trials)

	w := table("After a pause, on the modelled card", "\tmedian\tmiddle half\tcard commands\t÷ one signature by ykcs11")
	for _, t := range trials {
		fmt.Fprintf(w, "%s\t%.1f ms\t%s\t%d\t%.2f\n",
			t.name, t.times.median(), t.times.interquartileRange(), medianCount(t.commands), t.times.median()/fast.times.median())
	}
	w.Flush()
	fmt.Printf("one signature ÷ Teleport's: ssh %.2f, gRPC %.2f (target: at most 0.50)\n",
		ssh.times.median()/reference.times.median(), grpc.times.median()/reference.times.median())
	fmt.Printf("a command with a gap ÷ ykcs11: %.2f (target: at most 1.10)\n", withGap.times.median()/fast.times.median())
}

func signature(script *testbed.Script, c candidate) *trial {
	b, key := newBed(script, virtualkey.Realistic)
	sign := c.start(b, key)()
	return &trial{name: "one signature: " + c.name, key: key, run: timed(func() { b.Check(sign()) })}
}

// command returns a trial that times how long tsh waits for the agent: first for the warm-up, and after a
// gap for the real signature. The gap is the time in which tsh talks to the proxy.
func command(script *testbed.Script, c candidate, gap time.Duration) *trial {
	b, key := newBed(script, virtualkey.Realistic)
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
