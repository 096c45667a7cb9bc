//go:build linux

package main

import (
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/crypto/ssh"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// route times how long ssh takes to read its configuration. For a host that is not a Teleport node, that
// is the only cost of installing hwagent.
func route(script *testbed.Script) {
	w := table("What installing adds to `ssh -G` (targets: 25 ms for a known host; 10 ms more with 10,000 nodes)",
		"host\tnodes\tnot installed\tinstalled\tadded\tratio")
	for _, nodes := range []int{1, 10_000} {
		script.Part(func() {
			b, config := newBedWithNodes(script, nodes)
			before := b.Path("home/.ssh/config.before-hwagent")
			for _, c := range []struct{ name, host string }{
				{"outside the filter", "github.com"}, {"known, under the cluster's name", "git.example.com"}, {"a node", "node0.example.com"},
			} {
				times := alternate(41,
					func() { b.Run("ssh", "-F", before, "-G", c.host) },
					func() { b.Run("ssh", "-F", config, "-G", c.host) })
				without, with := times[0].median(), times[1].median()
				fmt.Fprintf(w, "%s\t%d\t%.1f ms\t%.1f ms\t%.1f ms\t%.2f\n", c.name, nodes, without, with, with-without, with/without)
			}
		})
	}
	w.Flush()
}

// hosts times `hwagent hosts` with a cached node list, compared with only starting the program.
func hosts(script *testbed.Script) {
	b, _ := newBedWithNodes(script, 10_000)
	w := table("`hwagent hosts` from a list of 10,000 nodes (target: 200 ms)", "arguments\ttime\t÷ hwagent version")
	for _, args := range []string{"--cached", "--cached node77 zone=z7", "--cached --json", "--cached --ansible"} {
		times := alternate(11,
			func() { b.Run("hwagent", "version") },
			func() { b.Run("hwagent", strings.Fields("hosts "+args)...) })
		fmt.Fprintf(w, "%s\t%.0f ms\t%.1f\n", args, times[1].median(), times[1].median()/times[0].median())
	}
	w.Flush()
}

// newBedWithNodes returns a testbed whose node list has that many nodes, and the path of its SSH
// configuration. git.example.com is in its known_hosts.
func newBedWithNodes(script *testbed.Script, nodes int) (b *testbed.Bed, config string) {
	b, key := newBed(script, virtualkey.Timings{})
	cluster := b.StartTeleport(key, testbed.Login{TTL: ttl})
	cluster.Node("", "live", 3022)
	for i := range nodes {
		cluster.LabelledNode("", fmt.Sprint("node", i), map[string]string{"env": "prod", "team": "storage", "zone": fmt.Sprint("z", i%10)})
	}
	cluster.Login("", 0)
	config = writeUserFiles(b, 10, 20_000)
	known, err := os.ReadFile(b.Path("home/.ssh/known_hosts"))
	b.Check(err)
	b.Write(b.Path("home/.ssh/known_hosts"), fmt.Appendf(known, "git.example.com %s", ssh.MarshalAuthorizedKey(key.SSH())))
	b.Serve()
	b.Run("hwagent", "ssh-config", "--install")
	b.Run("hwagent", "hosts")
	return b, config
}

// aliases times the updates of hwagent's generated files for a user who has many aliases for nodes.
func aliases(script *testbed.Script) {
	w := table("Aliases for nodes (target: under a second with 10,000)", "aliases\t--install\ta refresh\tssh -G, not installed\tinstalled")
	for _, n := range []int{100, 10_000} {
		script.Part(func() {
			b, key := newBed(script, virtualkey.Timings{})
			b.StartTeleport(key, testbed.Login{TTL: ttl}).Login("", 0)
			config := b.Path("home/.ssh/config")
			var lines strings.Builder
			for i := range n {
				fmt.Fprintf(&lines, "Host alias%d\n  HostName node%[1]d.example.com\n", i)
			}
			b.Write(config, []byte(lines.String()))
			install := measure(5, func() { b.Run("hwagent", "ssh-config", "--install") })
			b.Serve()
			added := 0
			refresh := alternate(5, func() { time.Sleep(time.Second) }, func() {
				added++
				addAlias(b, config, fmt.Sprint("new", added))
			})[1]
			times := alternate(11,
				func() { b.Run("ssh", "-F", config+".before-hwagent", "-G", "github.com") },
				func() { b.Run("ssh", "-F", config, "-G", "github.com") })
			fmt.Fprintf(w, "%d\t%.0f ms\t%.0f ms\t%.0f ms\t%.0f ms\n", n, install.median(), refresh.median(), times[0].median(), times[1].median())
		})
	}
	w.Flush()
}

// addAlias adds an alias to the configuration, and waits until the agent has added it to the generated
// files.
func addAlias(b *testbed.Bed, config, alias string) {
	lines, err := os.ReadFile(config)
	b.Check(err)
	b.Write(config, fmt.Appendf(lines, "Host %s\n  HostName db.example.com\n", alias))
	awaitHostPattern(b, alias)
}

// awaitHostPattern waits until a generated Match line has the pattern. A pattern is followed by a comma, or
// by the closing quote if it is the last in its list.
func awaitHostPattern(b *testbed.Bed, pattern string) {
	b.Eventually("the generated files have "+pattern, func() bool {
		match, _ := os.ReadFile(b.Path("home/.ssh/hwagent.d/ssh/match"))
		return strings.Contains(string(match), pattern+",") || strings.Contains(string(match), pattern+`"`)
	})
}
