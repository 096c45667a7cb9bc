//go:build linux

package main

import (
	"cmp"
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

// commands times what each tsh command sends after a pause: the warm-up, and then
// the signature that it needs.
func commands(script *testbed.Script) {
	w := table("A tsh command after 5.5 s idle, on the modelled card (target: at most 1.40)", "agent\tmedian\tcard commands\t÷ one signature by ykcs11")
	var one float64
	for _, c := range []contender{ykcs11, teleport, oursGRPC} {
		script.Part(func() {
			b, key := newWorld(script, virtualkey.Realistic)
			sign := c.start(b, key)()
			command := func() { b.Check(sign()) }
			if c.name != ykcs11.name {
				tsh, digest := b.Tsh(key, ttl), sha256.Sum256([]byte("handshake"))
				command = func() {
					b.Check(tsh.WarmupHardwareKey(context.Background()))
					_, err := tsh.Sign(rand.Reader, digest[:], crypto.SHA256)
					b.Check(err)
				}
			}
			command() // the PIN is entered here
			times, sent := afterPauses(7, key, command)
			one = cmp.Or(one, times.median())
			fmt.Fprintf(w, "%s\t%.1f ms\t%d\t%.2f\n", c.name, times.median(), middle(sent), times.median()/one)
		})
	}
	w.Flush()
}

func afterPauses(n int, key testbed.Slot, f func()) (times samples, commands []int) {
	for range n {
		time.Sleep(5500 * time.Millisecond)
		key.Card.Log()
		times = append(times, measure(1, f)...)
		commands = append(commands, len(key.Card.Log()))
	}
	slices.Sort(times)
	return times, commands
}

// logins times whole logins: ssh, the stand-in tsh, its proxy and sshd.
func logins(script *testbed.Script) {
	w := table("Whole logins at once, after 5.5 s idle", "hosts\tmodelled card\tcard commands\ta card that takes no time\tleast for the card's signatures\t÷ the larger of those two")
	for _, hosts := range []int{1, 20} {
		var medians []float64
		var sent []int
		for _, timings := range []virtualkey.Timings{{}, virtualkey.Realistic} {
			script.Part(func() {
				b, key := newWorld(script, timings)
				logIn := prepareLogins(b, key, hosts)
				logIn()
				var times samples
				times, sent = afterPauses(5, key, logIn)
				medians = append(medians, times.median())
			})
		}
		// One for the TLS handshake, and one for SSH.
		least := samples{time.Duration(2*hosts) * (virtualkey.Realistic.Sign + virtualkey.Realistic.Command)}.median()
		fmt.Fprintf(w, "%d\t%.0f ms\t%d\t%.0f ms\t%.0f ms\t%.2f\n", hosts, medians[1], middle(sent), medians[0], least, medians[1]/max(least, medians[0]))
	}
	w.Flush()
}

func prepareLogins(b *testbed.Bed, key testbed.Slot, hosts int) (logIn func()) {
	cluster, config := b.StartTeleport(key, testbed.Login{TTL: ttl}), b.Path("home/.ssh/config")
	cluster.Login("", 0)
	b.Serve()
	b.Write(config, []byte("IdentityFile none\nUserKnownHostsFile /dev/null\nKexAlgorithms curve25519-sha256\n"))
	b.Run("hwagent", "ssh-config", "--install")
	var nodes []string
	for i := range hosts {
		nodes = append(nodes, cluster.Node("", fmt.Sprint("node", i), 3022).Name)
	}
	return func() {
		var all []*testbed.Process
		for _, node := range nodes {
			all = append(all, b.Start(b.Command("ssh", "-F", config, node, "true")))
		}
		for _, p := range all {
			if p.Status() != 0 {
				b.Fatal(p.Output.String())
			}
		}
	}
}
