//go:build linux

package main

import (
	"cmp"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha1"
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/crypto/ssh"

	"hwagent/internal/platform/peer"
	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// writeTshOnlyConfig writes an SSH configuration and returns its path. It has the user's own lines, and
// reaches the nodes without `hwagent route` and `hwagent proxy`.
func writeTshOnlyConfig(b *testbed.Bed, agent string) string {
	userConfig, err := os.ReadFile(b.Path("home/.ssh/config.before-hwagent"))
	b.Check(err)
	block := "Host *." + testbed.Cluster + "\n  IdentityAgent " + agent + "\n  GlobalKnownHostsFile " + b.TshHome + "/known_hosts\n" +
		"  ProxyCommand tsh proxy ssh --cluster=" + testbed.Cluster + " %r@%h:0\nHost *\n"
	b.Write(b.Path("tsh-alone"), append([]byte(block), userConfig...))
	return b.Path("tsh-alone")
}

// proxy compares an ssh that uses `hwagent route` and `hwagent proxy` with one whose ProxyCommand is tsh.
func proxy(script *testbed.Script) {
	w := table("What hwagent adds to an ssh to a node, on a card that takes no time (target: at most 60 ms)",
		"the user's files\ttsh alone\tadded\tratio")
	for _, c := range []struct {
		name                   string
		configLines, knownSize int
		lastLines              []string
	}{
		{"small", 10, 20_000, nil},
		{"a 5,000-line config", 5000, 20_000, nil},
		{"a 5 MB known_hosts", 10, 5_000_000, nil},
		{"small, with a Match exec", 10, 20_000, []string{"Match exec false", "  ProxyJump bastion"}},
	} {
		script.Part(func() {
			b, key := newBed(script, virtualkey.Timings{})
			cluster := b.StartTeleport(key, testbed.Login{TTL: ttl})
			node := cluster.Node("", "node", 3022)
			cluster.Login("", 0)
			config := writeUserFiles(b, c.configLines, c.knownSize, c.lastLines...)
			b.Serve()
			b.Run("hwagent", "ssh-config", "--install")
			without := writeTshOnlyConfig(b, b.SSHSocket)
			viaTsh := func() { b.Run("ssh", "-F", without, node.Name, "true") }
			viaHwagent := func() { b.Run("ssh", "-F", config, node.Name, "true") }
			alone, added := compare(81, viaTsh, viaHwagent)
			fmt.Fprintf(w, "%s\t%.0f ms\t%.0f ms\t%.2f\n", c.name, alone, added, (alone+added)/alone)
		})
	}
	w.Flush()
}

// compare returns the median time of base, and the median of how much longer other takes in the same
// round. It compares within rounds because the machine's speed drifts by more than that difference.
func compare(rounds int, base, other func()) (baseTime, added float64) {
	var times, differences samples
	for range rounds {
		first, second := measure(1, base)[0], measure(1, other)[0]
		times = append(times, first)
		differences = append(differences, second-first)
	}
	slices.Sort(times)
	slices.Sort(differences)
	return times.median(), differences.median()
}

// alternate times each of runs n times, in rotation, so that all are exposed to the same noise.
func alternate(n int, runs ...func()) []samples {
	times := make([]samples, len(runs))
	for range n {
		for i, run := range runs {
			times[i] = append(times[i], measure(1, run)...)
		}
	}
	for _, t := range times {
		slices.Sort(t)
	}
	return times
}

// writeUserFiles writes an SSH configuration with many hosts and a hashed known_hosts, and returns the
// configuration's path.
func writeUserFiles(b *testbed.Bed, configLines, knownSize int, lastLines ...string) string {
	var config, known strings.Builder
	for i := range configLines / 5 {
		fmt.Fprintf(&config, "Host host%d\n  HostName host%[1]d.example.org\n  User me\n  ProxyJump bastion\n\n", i)
	}
	knownHosts := b.Path("home/.ssh/known_hosts")
	config.WriteString("Host *\n  IdentityFile none\n  KexAlgorithms curve25519-sha256\n  UserKnownHostsFile " + knownHosts + "\n")
	for _, line := range lastLines {
		fmt.Fprintln(&config, line)
	}
	for known.Len() < knownSize {
		salt := []byte(rand.Text()[:sha1.Size])
		hash := hmac.New(sha1.New, salt)
		fmt.Fprint(hash, "host", known.Len())
		encode, key := base64.StdEncoding.EncodeToString, testbed.NewSSHSigner().PublicKey()
		fmt.Fprintf(&known, "|1|%s|%s %s", encode(salt), encode(hash.Sum(nil)), ssh.MarshalAuthorizedKey(key))
	}
	b.Write(knownHosts, []byte(known.String()))
	b.Write(b.Path("home/.ssh/config"), []byte(config.String()))
	return b.Path("home/.ssh/config")
}

// proxyMemory reports the peak memory of `hwagent proxy` in a connection that also refreshes the node list.
func proxyMemory(script *testbed.Script) {
	w := table("Peak memory of `hwagent proxy` (target: under 25 MB)", "nodes\tpeak\tratio")
	smallest := 0.0
	for _, nodes := range []int{1, 100_000} {
		script.Part(func() {
			b, config := newBedWithNodes(script, nodes)
			list, old := b.Path("home/.ssh/hwagent.d/nodes/proxy.example.com/example.com/list"), time.Now().Add(-2*time.Hour)
			b.Check(os.Chtimes(list, old, old))
			b.Check(os.Remove(filepath.Join(filepath.Dir(list), "attempt")))
			session := b.Start(b.Command("ssh", "-F", config, "live.example.com", "echo connected; sleep 30"))
			session.Await("connected")
			b.Eventually("the list is refreshed", func() bool {
				info, err := os.Stat(list)
				return err == nil && info.ModTime().After(old.Add(time.Hour))
			})
			for _, p := range peer.All() {
				if peer.ParentOf(p.PID) == session.Process.Pid && p.Is("hwagent") {
					megabytes := float64(b.ProcStatus(p.PID, "VmHWM")) / 1024
					smallest = cmp.Or(smallest, megabytes)
					fmt.Fprintf(w, "%d\t%.1f MB\t%.2f\n", nodes, megabytes, megabytes/smallest)
				}
			}
		})
	}
	w.Flush()
}
