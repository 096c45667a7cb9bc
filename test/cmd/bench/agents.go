//go:build linux

package main

import (
	"context"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// A candidate is an agent to measure. start runs it and returns a function that creates clients. Each
// client is a function that requests one signature.
type candidate struct {
	name  string
	start func(b *testbed.Bed, key testbed.Slot) (client func() (sign func() error))
}

func overSSH(b *testbed.Bed, key testbed.Slot) func() func() error {
	return func() func() error {
		client := b.SSH()
		return func() error { return testbed.SignSSH(client, key.SSH()) }
	}
}

func overGRPC(b *testbed.Bed, key testbed.Slot) func() func() error {
	return func() func() error {
		client := b.GRPC()
		return func() error { return client.SignWith(context.Background(), key, ttl) }
	}
}

var (
	ykcs11 = candidate{"ssh-agent + ykcs11", func(b *testbed.Bed, key testbed.Slot) func() func() error {
		b.Ykcs11Agent()
		return overSSH(b, key)
	}}
	teleport = candidate{"Teleport's agent", func(b *testbed.Bed, key testbed.Slot) func() func() error {
		b.Start(b.Command(b.Built(testbed.TeleportAgent), b.AgentDir, testbed.PIN))
		b.AwaitSocket(filepath.Join(b.AgentDir, "agent.sock"))
		return overGRPC(b, key)
	}}
	yubikeyAgent = candidate{"yubikey-agent", func(b *testbed.Bed, key testbed.Slot) func() func() error {
		b.Write(filepath.Join(filepath.Dir(b.SSHSocket), "placeholder"), nil)
		b.Script("gpgconf", "echo pinentry:x:"+b.Path("bin/pinentry"))
		b.PrependBinToPath()
		b.Start(b.Command("yubikey-agent", "-l", b.SSHSocket))
		b.AwaitSocket(b.SSHSocket)
		return overSSH(b, key)
	}}
	hwagentSSH = candidate{"hwagent, ssh", func(b *testbed.Bed, key testbed.Slot) func() func() error {
		b.Serve()
		return overSSH(b, key)
	}}
	hwagentGRPC = candidate{"hwagent, gRPC", func(b *testbed.Bed, key testbed.Slot) func() func() error {
		b.Serve()
		return overGRPC(b, key)
	}}
)

// newBed returns a testbed with a key that all the agents can use. The key is in slot 9a, and its marker
// certificate holds the slot's own public key.
func newBed(script *testbed.Script, timings virtualkey.Timings) (*testbed.Bed, testbed.Slot) {
	b := testbed.New(script)
	key := b.NewKey(b.NewCard(testbed.USB1, virtualkey.Config{Firmware: [3]byte{5, 4, 3}, Timings: timings}), 0x9a, virtualkey.Key{})
	cert := &x509.Certificate{Subject: pkix.Name{Organization: []string{"teleport"}}, NotBefore: time.Now(), NotAfter: time.Now().Add(ttl)}
	der, err := x509.CreateCertificate(rand.Reader, cert, cert, key.Public(), key.Signer)
	b.Check(err)
	key.Card.SetCertificate(key.ID, der, false)
	b.Login(key, testbed.Login{TTL: ttl})
	return b, key
}

type result struct {
	steady               samples
	steadyCommands       []int
	rate                 float64
	fewest, most, failed int
	opened, openedIdle   int
}

const tshTries = 20

// agents compares the agents when one client signs continuously, and when 20 do.
func agents(script *testbed.Script) {
	w := table("Signing on a modelled card (2 ms a command, 70 to sign, 100 to attest, 10 to verify the PIN)",
		"agent\tback to back: median\tmean\tcommands: median\tmean\t20 clients\teach got\tfailed\ttsh opens it: under load\tidle")
	results := make(map[string]result)
	for _, c := range []candidate{teleport, yubikeyAgent, ykcs11, hwagentSSH, hwagentGRPC} {
		script.Log("measuring " + c.name)
		script.Part(func() { results[c.name] = measureAgent(script, c) })
		r, commands := results[c.name], 0.0
		for _, n := range r.steadyCommands {
			commands += float64(n) / float64(len(r.steadyCommands))
		}
		fmt.Fprintf(w, "%s\t%.1f ms\t%.1f ms\t%d\t%.1f\t%.1f/s\t%d to %d\t%d\t%d of %d\t%d of 1\n", c.name,
			r.steady.median(), r.steady.mean(), medianCount(r.steadyCommands), commands,
			r.rate, r.fewest, r.most, r.failed, r.opened, tshTries, r.openedIdle)
	}
	w.Flush()

	w = table("Ratios", "agent\tback to back ÷ ykcs11: median\tmean\t20 clients ÷ ykcs11")
	fast := results[ykcs11.name]
	for _, c := range []candidate{hwagentSSH, hwagentGRPC} {
		r := results[c.name]
		fmt.Fprintf(w, "%s\t%.2f\t%.2f\t%.2f\n", c.name,
			r.steady.median()/fast.steady.median(), r.steady.mean()/fast.steady.mean(), r.rate/fast.rate)
	}
	fmt.Fprintln(w, "target\t≤ 1.05\t\t≥ 0.85")
	w.Flush()
}

func medianCount(counts []int) int { return slices.Sorted(slices.Values(counts))[len(counts)/2] }

func measureAgent(script *testbed.Script, c candidate) (r result) {
	b, key := newBed(script, virtualkey.Realistic)
	client := c.start(b, key)
	sign := client()
	b.Check(sign()) // the PIN is entered here
	key.Card.Log()
	r.steady = measure(100, func() {
		b.Check(sign())
		r.steadyCommands = append(r.steadyCommands, len(key.Card.Log()))
	})

	served, failed, took := load(client, func() { time.Sleep(15 * time.Second) })
	for _, n := range served {
		r.rate += float64(n) / took.Seconds()
	}
	r.fewest, r.most = slices.Min(served), slices.Max(served)
	_, failedBesideTsh, _ := load(client, func() {
		for i := range tshTries {
			time.Sleep(time.Duration(100+47*i) * time.Millisecond) // Varied delays sample every phase of the agent's hold on the card.
			if b.PCSC.OpensLikeTsh(testbed.USB1) {
				r.opened++
			}
		}
	})
	r.failed = failed + failedBesideTsh
	time.Sleep(time.Second)
	if b.PCSC.OpensLikeTsh(testbed.USB1) {
		r.openedIdle++
	}
	return r
}

// load has 20 clients sign continuously until during returns.
func load(client func() func() error, during func()) (served []int, failed int, took time.Duration) {
	var stop atomic.Bool
	var failures atomic.Int32
	var all sync.WaitGroup
	served = make([]int, 20)
	start := time.Now()
	for i := range served {
		sign := client()
		all.Go(func() {
			for !stop.Load() {
				if sign() == nil {
					served[i]++
				} else {
					failures.Add(1)
				}
			}
		})
	}
	during()
	stop.Store(true)
	all.Wait()
	return served, int(failures.Load()), time.Since(start)
}
